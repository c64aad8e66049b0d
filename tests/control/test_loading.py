"""nginx moves a file into place after its last byte is sent. Here a timer stands in for a worker that is slow to."""

import http.client
from threading import Timer
from types import SimpleNamespace

import pytest

from cachewright.control.node.agent.loading import Loader, LoadError
from cachewright.control.node.nginx.config import Local
from cachewright.lab.origin import Handler, Origin

URL, BODY = "tv.example/1.ts", b"a small file"


class OneFile(Handler):
    def do_GET(self):
        self.send_file(BODY, {"Cache-Control": "max-age=3600"})

    do_HEAD = do_GET


@pytest.fixture
def loader(tmp_path, stack):
    server = stack.enter_context(Origin(None, OneFile))
    nginx = SimpleNamespace(
        folder=tmp_path,
        connect=lambda: http.client.HTTPConnection(server.address),
        file_of=lambda zone, url: tmp_path / zone,
    )
    return Loader(nginx, Local((), 0, "secret"), lambda count: None, lambda host, source, size: None)


def load(loader):
    loader.load(URL, loader.describe(URL), None, None)


@pytest.mark.parametrize("has_litter", [False, True])
def test_a_file_that_is_moved_into_place_late_is_pinned(loader, write, tmp_path, has_litter):
    if has_litter:
        write("pins", b"?" * len(BODY))
    Timer(0.2, write("unfinished", BODY).replace, [tmp_path / "pins"]).start()
    load(loader)
    assert (tmp_path / "pins").read_bytes() == BODY


def test_one_that_never_comes_is_a_failure(loader):
    with pytest.raises(LoadError, match="nginx didn't store it"):
        load(loader)
