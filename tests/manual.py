"""Following the manual's own commands, on the caches of docs/deployment.md."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from live_system import until

from cachewright.lab.origin import free_ports

ROOT = Path(__file__).parents[1]
PORTS = r"\b(?:8[01]\d\d|8443|8700|900\d)\b"


def encoder(folder, pattern, *options, live=False):
    folder.mkdir(parents=True, exist_ok=True)
    source = [*["-re"] * live, "-f", "lavfi", "-i", f"{pattern}=size=160x90:rate=10", "-c:v", "mpeg2video", "-g", "10"]
    return ["ffmpeg", "-y", "-v", "error", *source, "-hls_time", "1", *options, folder / "index.m3u8"]


def encode_title(folder, pattern):
    subprocess.run(encoder(folder, pattern, "-t", "6", "-hls_playlist_type", "vod"), check=True)
    for file in folder.iterdir():  # As if it had been made a while ago; each edition has its own time.
        os.utime(file, (time.time() - 100, time.time() - 100))


def console_blocks(text):
    return [re.sub(r"(?m)^\$ ", "", block) for block in re.findall(r"(?s)```console\n(.*?)```", text)]


class Manual:
    """The blocks of its first section, run in one shell, on ports that are free."""

    def __init__(self, folder, stack):
        section = (ROOT / "docs/deployment.md").read_text().split("\n## ")[1]
        shutil.copytree(ROOT / "examples/live", folder, dirs_exist_ok=True)
        files = {path: path.read_text() for path in folder.glob("*.csv")}
        used = sorted(set(re.findall(PORTS, section + "".join(files.values()))))
        self.ports = dict(zip(used, map(str, free_ports(len(used))), strict=True))
        for path, text in files.items():
            path.write_text(self.moved(text))
        scenario = folder / "scenario.toml"  # With seconds of history, auto would rightly pin nothing.
        scenario.write_text(scenario.read_text().replace('"auto"', '"hybrid"'))
        self.blocks = console_blocks(section)
        self._folder, self._runs = folder, 0
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "*",
        }
        self._shell = subprocess.Popen(
            ["bash", "-e"], cwd=folder, env=environment, stdin=subprocess.PIPE, text=True, start_new_session=True
        )
        stack.callback(self._stop)

    def moved(self, text):
        return re.sub(PORTS, lambda port: self.ports[port[0]], text)

    def run(self, commands):
        self._runs += 1
        self._shell.stdin.write(f"{{\n{self.moved(commands)}\n}} </dev/null\ntouch done-{self._runs}\n")
        self._shell.stdin.flush()
        until(lambda: (self._folder / f"done-{self._runs}").exists() or self._shell.poll() is not None, 240)
        assert self._shell.poll() is None

    def _stop(self):
        os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.communicate()
        for pid_file in self._folder.glob("*/nginx.pid"):
            with suppress(ProcessLookupError):
                os.kill(int(pid_file.read_text()), signal.SIGTERM)
