"""One nginx, run from a folder of its own."""

import hashlib
import http.client
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from cachewright.control.nginx.config import Config
from cachewright.errors import CachewrightError

FOLDERS = ("logs", "temp", "pins", "reactive", "local")
_CONFIRM_SECONDS = 30
# nginx takes and frees megabytes for each map that it reads. If glibc keeps them, a reload is several times quicker.
_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": str(16 << 20), "MALLOC_MMAP_THRESHOLD_": str(4 << 20)}


class RefusedError(CachewrightError):
    """nginx would not take a configuration. The old one, if there was one, still serves."""


def find_nginx() -> str:
    if (found := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin:/usr/local/sbin")) is None:
        raise CachewrightError("nginx is not installed. On Debian: apt install nginx")
    return found


class Nginx:
    def __init__(self, folder: Path, inner_port: int, *, daemon: bool = True) -> None:
        """Unless it is a `daemon`, it is this process's child, to be ended with `stop`."""
        self.folder, self._port, self._daemon, self._program = folder.absolute(), inner_port, daemon, find_nginx()
        self._child: subprocess.Popen[bytes] | None = None
        for name in FOLDERS:
            (self.folder / name).mkdir(parents=True, exist_ok=True)

    def connect(self, timeout: float = 120) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self._port, timeout=timeout)

    def mark(self) -> str | None:
        """Of the configuration that it serves; None if it doesn't answer."""
        with suppress(OSError, http.client.HTTPException), closing(self.connect(5)) as connection:
            connection.request("GET", "/")
            return connection.getresponse().read(100).decode(errors="replace")
        return None

    def apply(self, config: Config) -> None:
        """Check, then start or reload, then wait until nginx itself says that it serves this."""
        if (serving := self.mark()) == config.mark:
            return
        current, candidate = self.folder / "nginx.conf", self.folder / "candidate.conf"
        earlier = current.read_bytes() if current.exists() else None
        write_private(candidate, config.text.encode())
        if (complaint := self._run(candidate, "-t", "-q")) is not None:
            if serving is None and earlier is not None:
                self._start()
            raise RefusedError(f"nginx refused the configuration: {complaint}")
        candidate.replace(current)
        if serving is None:
            self._start()
        else:
            self.reload()
        deadline = time.monotonic() + _CONFIRM_SECONDS
        while self.mark() != config.mark:
            if time.monotonic() > deadline or (self._child is not None and self._child.poll() is not None):
                if earlier is not None:
                    write_private(current, earlier)
                raise RefusedError(f"nginx didn't take the configuration up. See {self.folder / 'logs/error.log'}.")
            time.sleep(0.01)

    def reload(self) -> None:
        os.kill(self.pid(), signal.SIGHUP)

    def pid(self) -> int:
        try:
            return int((self.folder / "nginx.pid").read_text())
        except (OSError, ValueError):
            raise RefusedError(f"Port {self._port} answers, but not for an nginx in {self.folder}.") from None

    def stop(self) -> None:
        if self._child is not None:
            self._child.terminate()
            self._child.wait()

    def file_of(self, zone: str, key: str, *, flat: bool = False) -> Path:
        """nginx names a file by its key's MD5, so no URL can lead out of the folder."""
        name = hashlib.md5(key.encode(), usedforsecurity=False).hexdigest()
        return self.folder / zone / ("" if flat else name[-2:]) / name

    def files(self, zone: str) -> Iterator[Path]:
        for folder, _, names in os.walk(self.folder / zone):
            yield from (Path(folder, name) for name in names)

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


def write_private(path: Path, content: bytes) -> None:
    """For a file that holds secrets."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(content)
