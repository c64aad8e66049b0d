"""nginx moves a file into place after its last byte is sent. Here a timer stands in for a worker that is slow to."""

import http.client
from contextlib import closing
from threading import Timer
from types import SimpleNamespace

import pytest

from cachewright.control.node.agent.loading import Loader, LoadError
from cachewright.control.node.agent.state import State
from cachewright.control.node.nginx.config import Local
from cachewright.control.node.storage.cache_files import path_of
from cachewright.control.node.storage.disks import DiskOption, Disks
from cachewright.control.node.storage.pin_store import PinStore
from cachewright.lab.origin import Handler, Origin

URL, BODY = "tv.example/1.ts", b"a small file"


class OneFile(Handler):
    def do_GET(self):
        self.send_file(BODY, {"Cache-Control": "max-age=3600"})

    do_HEAD = do_GET


@pytest.fixture
def loader(tmp_path, stack):
    server = stack.enter_context(Origin(None, OneFile))
    nginx = SimpleNamespace(local=Local((), 0, "secret"), connect=lambda: http.client.HTTPConnection(server.address))
    disks = stack.enter_context(closing(Disks([DiskOption(tmp_path)], tmp_path, "shared", {}, 0)))
    pins = PinStore(stack.enter_context(closing(State(tmp_path))), disks, 2)
    return Loader(nginx, pins, lambda count: None, lambda host, source, size: None)


def load(loader):
    loader.load(URL, loader.describe(URL), None, [])


@pytest.mark.parametrize("has_litter", [False, True])
def test_a_file_that_is_moved_into_place_late_is_pinned(loader, write, tmp_path, has_litter):
    pin = write(path_of(tmp_path / "pins", URL, 2), b"?" * len(BODY))
    if not has_litter:
        pin.unlink()
    Timer(0.2, write("unfinished", BODY).replace, [pin]).start()
    load(loader)
    assert pin.read_bytes() == BODY


def test_one_that_never_comes_is_a_failure(loader):
    with pytest.raises(LoadError, match="nginx didn't store it"):
        load(loader)
