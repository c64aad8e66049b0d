"""One server with its controller, and small real file systems for it."""

import asyncio
import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from live_system import HOST, LENGTH, System, until

from cachewright.control.node.storage.cache_files import cache_files
from cachewright.lab.origin import body_of

AN_HOUR = {"Cache-Control": "max-age=3600"}


def one_server(folder, stack, *flags, strategy="lru", room="100MB", **options):
    system = System(folder, stack, servers="a", strategy=strategy, room=room, flags=flags, **options)
    (folder / "nodes.csv").write_text(f"node,capacity\na,{room}\n")
    system.origin.headers["/"] = AN_HOUR
    system.start_all()
    if strategy == "cooperative":
        system.await_managers()
    return system


def mount(path, size):
    path.mkdir(exist_ok=True)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path], capture_output=True).returncode:
        pytest.skip("needs to mount a tmpfs")


def unmount(path):
    subprocess.run(["umount", "--lazy", path], capture_output=True)


def remount(path, mode):
    """That is refused while a file is open for writing."""
    until(lambda: not subprocess.run(["mount", "-o", f"remount,{mode}", path], capture_output=True).returncode)


@contextmanager
def tmpfs(path, size="8m"):
    mount(path, size)
    try:
        yield path
    finally:
        unmount(path)


def fill_up(folder):
    """Leave its file system no byte. Returns the file that does so."""
    with (folder / "junk").open("ab", buffering=0) as file, suppress(OSError):
        while file.write(bytes(1 << 20)):
            pass
    return folder / "junk"


def wipe(folder):
    for path in folder.iterdir():
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


def bytes_under(folder):
    """Total the files that are there both before and after their sizes are read, so that they were there at once."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                sizes[Path(parent, name)] = Path(parent, name).stat().st_size
    return sum(size for path, size in sizes.items() if path.exists())


def urls_under(folder):
    return {file.url for file in cache_files(folder) if not file.is_unfinished}


def fetches_to_serve(system, paths):
    before = len(system.origin.asked)
    for path in paths:
        try:
            response = system.get("a", path)
        except ConnectionResetError:  # A reload closes a connection that has sent nothing yet.
            response = system.get("a", path)
        assert response.body == body_of(path, LENGTH)
    return len(system.origin.asked) - before


def send(system, paths, clients=16, host=HOST, patience=30, pause=0):
    """Ask for files from several clients at once. Returns each status and body, or None where a client gave up."""

    async def get(path):
        reader, writer = await asyncio.open_connection("127.0.0.1", system.ports["a"][0])
        try:
            writer.write(f"GET {path} HTTP/1.0\r\nHost: {host}\r\n\r\n".encode())
            head, _, body = (await asyncio.wait_for(reader.read(), patience)).partition(b"\r\n\r\n")
            return int(head[9:12] or 0), body
        except TimeoutError:
            return None
        finally:
            writer.close()

    async def in_turn(turns, place, path):
        await asyncio.sleep(place * pause)
        async with turns:
            return await get(path)

    async def get_all():
        turns = asyncio.Semaphore(clients)
        return await asyncio.gather(*(in_turn(turns, place, path) for place, path in enumerate(paths)))

    return asyncio.run(get_all())
