"""One nginx, run from a folder of its own."""

import hashlib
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
from cachewright.errors import CachewrightError
from cachewright.formats.private import write_private

_FOLDERS = ("logs", "temp", "pins", "reactive", "local/http")
_CONFIRM_SECONDS, _ENDING_SECONDS = 30, 2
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
        self.build = inspect_nginx(self._program)
        prepare_folder(self.folder)

    def connect(self, timeout: float = 120) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self._port, timeout=timeout)

    def mark(self) -> str | None:
        """Of the configuration that it serves; None if it doesn't answer, or has lost its master."""
        return self._ask("/") if self._master() else None

    def fetching(self, secret: str) -> list[str]:
        """The keys of the responses that it is fetching in order to store them."""
        if (listed := self._ask("/fetching", {"X-Cachewright-Secret": secret})) is None:
            raise CachewrightError("nginx doesn't answer.")
        return listed.splitlines()

    def unsliceable(self, secret: str) -> list[str]:
        """List the hosts whose ranges it has lately found that it can't slice, each with a reason and a fallback."""
        return (self._ask("/unsliceable", {"X-Cachewright-Secret": secret}) or "").splitlines()

    def apply(self, config: Config) -> None:
        """Check, then start or reload, then wait until nginx itself says that it serves this.

        If it is refused, the last good configuration is put back, and serves.
        """
        if (serving := self.mark()) == config.mark:
            return
        if serving is None and (master := self._master()):
            raise RefusedError(f"nginx runs, as process {master}, but doesn't answer on port {self._port}.")
        if serving is None:
            self._end_orphans()
        current = self.folder / "nginx.conf"
        last_good = current.read_bytes() if current.exists() else None
        try:
            self._switch_to(config, is_running=serving is not None)
        except RefusedError:
            if last_good is not None and current.read_bytes() != last_good:
                write_private(current, last_good)
            if last_good is not None and self._master() is None:
                self._start()
            raise
        remove_unused_lua(self.folder)

    def _switch_to(self, config: Config, *, is_running: bool) -> None:
        candidate = self.folder / "candidate.conf"
        write_private(candidate, config.text.encode())
        if (complaint := self._run(candidate, "-t", "-q")) is not None:
            raise RefusedError(f"nginx refused the configuration: {complaint}")
        candidate.replace(self.folder / "nginx.conf")
        if is_running:
            self.reload()
        else:
            self._start()
        deadline = time.monotonic() + _CONFIRM_SECONDS
        while self.mark() != config.mark:
            if time.monotonic() > deadline or (self._child is not None and self._child.poll() is not None):
                raise RefusedError(f"nginx didn't take the configuration up. See {self.folder / 'logs/error.log'}.")
            time.sleep(0.01)

    def reload(self) -> None:
        os.kill(self.pid(), signal.SIGHUP)

    def pid(self) -> int:
        if (master := self._master()) is None:
            raise RefusedError(f"No nginx runs from {self.folder}.")
        return master

    def stop(self) -> None:
        if self._child is not None:
            self._child.terminate()
            self._child.wait()

    def file_of(self, zone: str, key: str) -> Path:
        """nginx names a file by its key's MD5, so no URL can lead out of the folder."""
        name = hashlib.md5(key.encode(), usedforsecurity=False).hexdigest()
        return self.folder / zone / name[-self.local.tuning.levels :] / name

    def _ask(self, path: str, headers: dict[str, str] | None = None) -> str | None:
        with suppress(OSError, http.client.HTTPException), closing(self.connect(5)) as connection:
            connection.request("GET", path, headers=headers or {})
            return connection.getresponse().read().decode("latin-1")
        return None

    def _master(self) -> int | None:
        """A pid file outlives a crash, and its number may be another program's by now."""
        with suppress(OSError, ValueError):
            pid = int((self.folder / "nginx.pid").read_text())
            os.kill(pid, 0)
            return pid if self._is_ours(pid) or not Path("/proc/self").exists() else None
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
