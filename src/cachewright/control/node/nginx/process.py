"""One nginx, run from a folder of its own."""

import http.client
import os
import signal
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

from cachewright.control.node.nginx.build import find_nginx, inspect_nginx
from cachewright.control.node.nginx.config import Config, Local
from cachewright.control.node.nginx.lua_files import remove_unused_lua, write_lua
from cachewright.control.node.spare import replace, write_anyhow
from cachewright.errors import CachewrightError

# nginx writes no tenant's log unless its root, html, is there.
_FOLDERS = ("logs/tenants", "temp", "pins", "reactive", "local/http", "html")
_CONFIRM_SECONDS, _ENDING_SECONDS = 30, 2
_OLD_WORKERS_SECONDS = 0.12  # They go on taking requests for a tenth of a second.
# nginx takes and frees megabytes for each map that it reads. If glibc keeps them, a reload is several times quicker.
_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": str(16 << 20), "MALLOC_MMAP_THRESHOLD_": str(4 << 20)}


class RefusedError(CachewrightError):
    """nginx would not take a configuration. The old one, if there was one, still serves."""


class Nginx:
    def __init__(self, folder: Path, local: Local, *, daemon: bool = True) -> None:
        """Unless it is a `daemon`, it is this process's child, to be ended with `stop`."""
        self.folder, self.local = folder.absolute(), local
        self._port, self._daemon, self._program = local.inner_port, daemon, find_nginx()
        self._child: subprocess.Popen[bytes] | None = None
        self._last_master = 0
        self.build = inspect_nginx(self._program)
        prepare_folder(self.folder)

    def connect(self, timeout: float = 120) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self._port, timeout=timeout)

    def mark(self) -> str | None:
        """Of the configuration that it serves; None if it doesn't answer, or has lost its master."""
        return self.ask("/") if self._master() else None

    def serves(self, mark: str) -> bool:
        """Tell whether it serves this configuration, and could start on it again."""
        return self.mark() == mark and (self.folder / "nginx.conf").exists()

    def ask(self, path: str, body: bytes | None = None) -> str | None:
        """Return its answer to the agent, or None if there is none. The paths are in templates/with_lua.conf."""
        headers = {"X-Cachewright-Secret": self.local.secret}
        with suppress(OSError, http.client.HTTPException), closing(self.connect(5)) as connection:
            connection.request("GET" if body is None else "PUT", path, body, headers)
            return connection.getresponse().read().decode("latin-1")
        return None

    def apply(self, config: Config) -> None:
        """Check, then start or reload, then wait until nginx itself says that it serves this.

        If it is refused, the last good configuration is put back, and serves.
        """
        if self.serves(config.mark):
            return
        prepare_folder(self.folder)  # It may have been wiped.
        serving = self.mark()
        if serving is None and (master := self._master()):
            raise RefusedError(f"nginx runs, as process {master}, but doesn't answer on port {self._port}.")
        if serving is None:
            self._end_orphans()
            write_anyhow(self.folder / "nginx.pid", b"\n")  # nginx won't start unless it can write there.
        current = self.folder / "nginx.conf"
        last_good = current.read_bytes() if current.exists() else None
        try:
            self._switch_to(config, is_running=serving is not None)
        except RefusedError:
            if last_good is not None and current.read_bytes() != last_good:
                write_anyhow(current, last_good)
            if last_good is not None and self._master() is None:
                self._start()
            raise
        remove_unused_lua(self.folder)

    def _switch_to(self, config: Config, *, is_running: bool) -> None:
        candidate = self.folder / "candidate.conf"
        write_anyhow(candidate, config.text.encode())
        if (complaint := self._run(candidate, "-t", "-q")) is not None:
            raise RefusedError(f"nginx refused the configuration: {complaint}")
        replace(candidate, self.folder / "nginx.conf")
        if is_running:
            self.reload()
        else:
            self._start()
        deadline = time.monotonic() + _CONFIRM_SECONDS
        while self.mark() != config.mark:
            if time.monotonic() > deadline or (self._child is not None and self._child.poll() is not None):
                raise RefusedError(f"nginx didn't take the configuration up. See {self.folder / 'logs/error.log'}.")
            time.sleep(0.01)
        time.sleep(_OLD_WORKERS_SECONDS * is_running)

    def reload(self) -> None:
        os.kill(self.pid(), signal.SIGHUP)

    def workers(self) -> set[str]:
        """Return the process ids of the master's children."""
        master = self._master()
        with suppress(OSError):
            return set(Path(f"/proc/{master}/task/{master}/children").read_text().split())
        return set()

    def reopen_logs(self) -> None:
        if (master := self._master()) is not None:
            os.kill(master, signal.SIGUSR1)

    def pid(self) -> int:
        if (master := self._master()) is None:
            raise RefusedError(f"No nginx runs from {self.folder}.")
        return master

    def stop(self) -> None:
        if self._child is not None:
            self._child.terminate()
            self._child.wait()

    def _master(self) -> int | None:
        """A pid file outlives a crash, and its number may be another program's by now."""
        file = self.folder / "nginx.pid"
        with suppress(OSError, ValueError):
            if not file.exists() and self._is_ours(self._last_master) and self.ask("/"):  # Its folder was wiped.
                write_anyhow(file, b"%d\n" % self._last_master)
            pid = int(file.read_text())
            os.kill(pid, 0)
            if self._is_ours(pid) or not Path("/proc/self").exists():
                self._last_master = pid
                return pid
        return None

    def _is_ours(self, pid: int) -> bool:
        """Whether this process is an nginx that was started for this folder, or logs into it."""
        with suppress(OSError):
            command = os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes())
            if command.startswith("nginx: "):
                logs = (self.folder / "logs").resolve()
                return f" -p {self.folder}/ " in command or Path(f"/proc/{pid}/fd/2").readlink().parent == logs
        return False

    def _end_orphans(self) -> None:
        """Workers outlive a master that was killed. They would serve on, deaf to reloads, and hold the ports."""
        orphans = [int(process.name) for process in Path("/proc").glob("[0-9]*")]
        for how in (signal.SIGTERM, signal.SIGKILL):
            deadline = time.monotonic() + _ENDING_SECONDS
            for pid in (orphans := list(filter(self._is_ours, orphans))):
                with suppress(ProcessLookupError):
                    os.kill(pid, how)
            while any(map(self._is_ours, orphans)) and time.monotonic() < deadline:
                time.sleep(0.01)

    def _start(self) -> None:
        if not self._daemon:
            command = self._command(self.folder / "nginx.conf", "-g", "daemon off;")
            self._child = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | _ENVIRONMENT)
        elif (complaint := self._run(self.folder / "nginx.conf")) is not None:
            raise RefusedError(f"nginx didn't start: {complaint}")

    def _run(self, config: Path, *flags: str) -> str | None:
        """What it said, if it failed. It inherits Python's SIGXFSZ setting, so a write past a limit only fails."""
        command, environment = self._command(config, *flags), os.environ | _ENVIRONMENT
        run = subprocess.run(command, capture_output=True, check=False, restore_signals=False, env=environment)
        return run.stderr.decode(errors="replace").strip()[:500] if run.returncode else None

    def _command(self, config: Path, *flags: str) -> list[str]:
        return [self._program, "-p", f"{self.folder}/", "-e", "logs/error.log", "-c", str(config), *flags]


def prepare_folder(folder: Path) -> None:
    """Write all that a configuration needs beside it."""
    for name in _FOLDERS:
        (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / "logs").chmod(0o750)
    write_lua(folder)
    remove_unused_lua(folder)
