"""One whole server with millions of files and 50 peers: its memory, its misses, a purge, and its return from a kill.

The files are synthetic: the index has each as 20 kB, and on the disk they are names of a few empty ones. The peers are
stand-ins that send real messages. It runs at 10,000 files and at a million; with FULL=1, at ten million too.
"""

import os
import shutil
import signal
import statistics
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np

from benchmarks.crowds import plain_cache
from benchmarks.harness import Row
from benchmarks.live import HOST, NEW_URLS, rate
from benchmarks.many_peers import COUNTS, PEERS, files_of_a_peer, salt_of
from benchmarks.servers import our_controller, plain_nginx
from cachewright.control.node.cooperation.wire import encode
from cachewright.control.node.peering.members import Members
from cachewright.control.node.storage import catalogue
from cachewright.control.node.storage.copies import copy_of, title_id
from cachewright.control.node.storage.index import BLOCK
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.messages import ASKED, FILE, NO_FILES, NO_URLS, Message
from cachewright.lab.origin import free_ports
from cachewright.model.naming import TitleKeys
from cachewright.model.tenant import SHARED

KEY, PER_TITLE, BLOCKS, LENGTH = "^/vod/([^/]+)/", 200, 5, 19_000
AT_ONCE = 50_000  # A file can have only so many names.


def lay_out(folder, count):
    """Write a server's files and its index. Returns the files' ids."""
    shared = folder / "reactive/shared"
    for number in range(256):
        (shared / f"{number:02x}").mkdir(parents=True)
    files = np.empty(count, FILE)
    with closing(catalogue.Catalogue(folder / catalogue.FILE)) as index:
        index.retitle(TitleKeys(KEY))
        index.mark_built()
        for start in range(0, count, AT_ONCE):
            (blank := folder / "blank").write_bytes(bytes(400))
            numbers = range(start, min(start + AT_ONCE, count))
            copies = [
                copy_of(f"{HOST}/vod/{n // PER_TITLE}/{n % PER_TITLE}.ts".encode(), TitleKeys(KEY)) for n in numbers
            ]
            for name in sorted(f"{copy.digest % 256:02x}/{copy.digest:032x}" for copy in copies):
                os.link(blank, f"{shared}/{name}")
            blank.unlink()
            entries = {copy.id: catalogue.Entry(copy, 0, BLOCKS) for copy in copies}
            index.write(entries, [catalogue.Shelf(HOST, "state")], TitleKeys(KEY))
            files[numbers.start : numbers.stop] = [(copy.id, title_id(copy.title)) for copy in copies]
    return files


def until(condition):
    while not (result := condition()):
        time.sleep(0.003)
    return result


def children(pid):
    with suppress(OSError):
        return [
            int(child) for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
        ]
    return []


def resident(pids):
    """In bytes, with what the processes share counted once."""
    total = 0
    for pid in pids:
        with suppress(OSError, IndexError):
            total += 1024 * int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return total


def cpu_seconds(pid):
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])) / os.sysconf(
        "SC_CLK_TCK"
    )


class Server:
    def __init__(self, stack, folder, count, origin):
        self.folder = folder / "a"
        self.files = lay_out(self.folder, count)
        self.peers = [f"peer{number}" for number in range(PEERS)]
        self.port, inner, own, *theirs = free_ports(3 + PEERS)
        listening = "".join(f"listen 127.0.0.1:{port}; " for port in theirs)
        plain_nginx(stack, folder / "peers", listening + "client_max_body_size 0; return 204;")
        self.controller, url = our_controller(
            stack,
            folder,
            HOST,
            origin,
            topology={"source": ["a"] * PEERS, "target": self.peers},
            agents={"node": ["a", *self.peers], "address": [own, *theirs]},
            **{"origin": ["a"], "strategy": "cooperative", "key": KEY, "sync": "10m", "regions": 1},
            capacity=count * BLOCKS * BLOCK,
        )
        self.command = [sys.executable, "-m", "cachewright", "agent", "--controller", url, "--state", self.folder]
        self.command += ["--token-file", folder / "controller/agents/a.token", "--poll", "1"]
        self.command += ["--listen", str(self.port), "--inner-port", str(inner)]
        self.peak = self.nginx_peak = 0
        self.is_stopped = threading.Event()
        self.start()
        stack.callback(self.stop)
        threading.Thread(target=self._watch_memory, daemon=True).start()

    def start(self):
        self.agent = subprocess.Popen(self.command, stderr=subprocess.DEVNULL)

    def kill(self):
        for pid in (*children(self.agent.pid), self.agent.pid):
            os.kill(pid, signal.SIGKILL)
        self.agent.wait()

    def stop(self):
        self.is_stopped.set()
        self.kill()
        os.kill(self.nginx()[0], signal.SIGTERM)
        until(lambda: not self.nginx())

    def nginx(self):
        with suppress(OSError, ValueError):
            master = int((self.folder / "nginx.pid").read_text())
            return [master, *children(master)]
        return []

    def status(self):
        return self.controller.fleet.records["a"].status

    def is_ready(self):
        """Whether its manager cooperates, and has adopted every file."""
        manager = self.status().manager
        return manager and manager.used > 0.99 * len(self.files) * BLOCKS * BLOCK and not self.status().problem

    def is_loading(self):
        return any(b"cache loader" in Path(f"/proc/{pid}/cmdline").read_bytes() for pid in self.nginx())

    def hear_peers(self):
        rng = np.random.default_rng(0)
        for peer in self.peers:
            members = Members("manager")
            members.follow(self.controller.orders(peer).whole(), ["a"], 600)
            listed, asked = (
                files_of_a_peer(self.files, salt_of(peer), min(len(self.files), most), rng)
                for most in (Limits().listed, COUNTS)
            )
            counts = np.zeros(len(asked), ASKED)
            counts[["url", "title"]] = asked
            counts["requests"] = counts["wholes"] = 1
            for message in (
                Message(peer, 1, time.time(), True, {SHARED: 0}, counts[:0], listed, NO_URLS),
                Message(peer, 2, time.time(), False, {SHARED: 0}, counts, NO_FILES, NO_URLS),
            ):
                until(lambda: members.send("a", encode(message)))  # noqa: B023
            members.transport.close()
        until(lambda: self.status().manager and self.status().manager.peers == PEERS)

    def purge(self, prefix):
        """Returns the seconds until this server has done it, and the files that it removed."""
        time.sleep(1)
        before = self.status().purged
        began = time.perf_counter()
        self.controller.purge(HOST + prefix, "prefix")
        until(lambda: self.status().purged > before)
        return time.perf_counter() - began, self.status().removed[self.status().purged]

    def _watch_memory(self):
        while not self.is_stopped.wait(0.5):
            nginx = resident(self.nginx())
            self.nginx_peak = max(self.nginx_peak, nginx)
            self.peak = max(self.peak, nginx + resident([self.agent.pid, *children(self.agent.pid)]))


def measure(scratch, count, origin, plain_port):
    with ExitStack() as stack:
        server = Server(stack, scratch, count, origin)
        until(server.is_ready)
        server.hear_peers()
        server.purge("/nothing/")  # It waits for the first audit.
        # Of a title's 200 files, 111 begin with a 1.
        purges = [server.purge(f"/vod/{title}/1") for title in range(5)]
        assert {removed for _, removed in purges} == {111}
        seconds = statistics.median(seconds for seconds, _ in purges)
        yield Row(f"A purge of 111 files among {count:,}", f"{seconds * 1000:.0f} ms")
        if count < 1_000_000:
            return
        until(lambda: not server.is_loading())  # It begins after a minute.
        options = ["-c32", "-s", scratch.parent / "new.lua"]
        [manager] = children(server.agent.pid)
        before = cpu_seconds(manager)
        pairs = [[rate(port, "/vod/new", options) for port in (server.port, plain_port)] for _ in range(5)]
        ours, plain = map(statistics.median, zip(*pairs, strict=True))
        alone = 3 * sum(own for own, _ in pairs) / (cpu_seconds(manager) - before)
        passed = sum(server.status().counters[HOST].unstored.values()) / (3 * sum(own for own, _ in pairs))
        measured = f"{ours:,.0f} a second, {passed:.0%} for want of room; {alone:,.0f} to a second of the manager's CPU"
        yield Row(f"Misses of 20 kB among {count:,} files", measured, f"A plain nginx cache: {plain:,.0f}")
        server.kill()
        time.sleep(0.5)
        server.controller.take_status("a", server.status().model_copy(update={"disks": (), "manager": None}))
        began = time.perf_counter()
        server.start()
        until(lambda: server.status().disks and server.status().disks[0].files > 0.99 * count)
        read = time.perf_counter() - began
        until(server.is_ready)
        adopted = time.perf_counter() - began
        server.purge("/nothing/")
        measured = f"read in {read:.0f} s, adopted in {adopted:.0f} s, checked in {time.perf_counter() - began:.0f} s"
        yield Row(f"The index of {count:,} files, after a kill", measured)
        saved = (server.folder / catalogue.FILE).stat().st_size / count
        measured = (
            f"{server.peak / 1e9:.2f} GB, of which nginx {server.nginx_peak / 1e9:.2f}; {saved:.0f} B a file saved"
        )
        yield Row(f"The peak memory with {count:,} files and {PEERS} peers", measured)


def run(scratch):
    if not shutil.which("wrk"):
        return
    (scratch / "files").mkdir()
    (scratch / "files/small").write_bytes(os.urandom(LENGTH))
    (scratch / "new.lua").write_text(NEW_URLS)
    with ExitStack() as stack:
        origin = plain_nginx(stack, scratch, "root files; expires 1d; try_files /small =404;")
        plain_port = plain_cache(stack, scratch / "plain", origin)
        for count in (10_000, 1_000_000, *([10_000_000] if os.environ.get("FULL") else [])):
            yield from measure(scratch / str(count), count, origin, plain_port)
            shutil.rmtree(scratch / str(count))
