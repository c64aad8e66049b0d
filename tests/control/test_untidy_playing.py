"""A real player, through an edge and its parent, from origins with bad habits and from a live packager."""

import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest
from live_system import HOST, running, until
from player import packets, player
from untidy_origin import AN_HOUR, Untidy, UntidyOrigin

NOISE = ["-f", "lavfi", "-i", "testsrc2=size=320x180:rate=10,noise=alls=60:allf=t", "-g", "10"]
EARLY_HINTS = b"HTTP/1.1 103 Early Hints\r\n\r\n"


class Upload:
    def __init__(self):
        self.chunks, self.has_ended = [], False


class Packager(UntidyOrigin):
    """Takes an encoder's uploads, and serves each segment in chunks while it is still coming."""

    def do_PUT(self):
        upload = Upload()
        if self.path.endswith(".m4s"):
            self.server.uploads[self.path] = upload
        while size := int(self.rfile.readline() or b"0", 16):
            upload.chunks.append(self.rfile.read(size + 2)[:-2])
        upload.has_ended, self.close_connection = True, True
        self.server.uploads[self.path] = upload

    def do_GET(self):
        if not self.path.startswith("/dash/"):
            return super().do_GET()
        upload = until(lambda: self.server.uploads.get(self.path), 10)
        self.server.asked.append((self.command, self.path, upload.has_ended))
        control = "max-age=3600" if self.path.endswith(".m4s") else "no-cache"
        self.wfile.write(f"HTTP/1.1 200 \r\nCache-Control: {control}\r\nTransfer-Encoding: chunked\r\n\r\n".encode())
        sent = 0
        while not upload.has_ended or sent < len(upload.chunks):
            for chunk in upload.chunks[sent:]:
                self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
                sent += 1
            time.sleep(0.01)
        return self.wfile.write(b"0\r\n\r\n")


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the system package ffmpeg")
    with running(tmp_path_factory.mktemp("players"), room="200MB", handler=Packager) as system:
        system.origin.uploads = {}
        yield system


def encoder(*options):
    return ["ffmpeg", "-y", "-v", "error", *map(str, options)]


def through(system, name, path, *options):
    return player(f"http://127.0.0.1:{system.ports[name][0]}{path}", *options, headers={"Host": HOST})


@pytest.fixture(scope="module", params=["segments", "byte-ranges"])
def title(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    layout = ["-hls_flags", "single_file"] * (request.param == "byte-ranges")
    options = ["-t", 6, "-c:v", "mpeg2video", "-q:v", 1, "-hls_time", 1, "-hls_playlist_type", "vod", *layout]
    subprocess.run(encoder(*NOISE, *options, folder / "index.m3u8"), check=True)
    assert sum(file.stat().st_size for file in folder.iterdir()) > 2 << 20
    return folder


@pytest.mark.parametrize(
    "habits",
    [
        {"ranges": "whole-under-the-range", "interim": EARLY_HINTS},
        {"ranges": "ignored"},
        {"ranges": "no-length"},
        {"ranges": "strict"},
        {"validator": "weak"},
        {"validator": "farm"},
    ],
    ids=str,
)
def test_hls_plays(system, title, habits):
    folder = f"/{title.name}/{next(iter(habits.values()))}"
    for file in title.iterdir():
        system.origin.files[f"{folder}/{file.name}"] = Untidy(file.read_bytes(), **habits)
    plays = [packets(through(system, name, f"{folder}/index.m3u8")) for name in "aab"]
    first_is_cut = habits == {"validator": "farm"}  # Nothing else shows that an origin is one.
    assert plays[first_is_cut:] == [packets(player(title / "index.m3u8"))] * (3 - first_is_cut)


def test_live_byte_range_hls_plays_as_its_file_grows(system, tmp_path):
    options = ["-t", 8, "-c:v", "mpeg2video", "-q:v", 1, "-hls_time", 1, "-hls_list_size", 0]
    playlist, recording = tmp_path / "index.m3u8", tmp_path / "index.ts"
    listed = system.origin.files["/growing/index.m3u8"] = Untidy(b"", headers={})
    written = system.origin.files["/growing/index.ts"] = Untidy(b"", headers=AN_HOUR)
    viewers = []
    with subprocess.Popen(encoder("-re", *NOISE, *options, "-hls_flags", "single_file", playlist)) as broadcast:
        until(playlist.exists)
        while b"ENDLIST" not in listed.body:
            if (text := playlist.read_bytes()) != listed.body:
                written.replace(recording.read_bytes())
                listed.replace(text)
            viewers = viewers or [through(system, name, "/growing/index.m3u8") for name in "aab"]
            time.sleep(0.05)
    assert broadcast.returncode == 0
    assert [packets(viewer) for viewer in viewers] == [packets(player(recording))] * 3


def test_low_latency_dash_plays_with_one_fetch_of_each_segment(system, tmp_path):
    options = ["-t", 10, "-c:v", "mpeg4", "-seg_duration", 2, "-use_timeline", 0, "-streaming", 1, "-ldash", 1]
    upload = ["-method", "PUT", "-f", "dash", f"http://{system.origin.address}/dash/live.mpd"]
    with ExitStack() as stack:
        broadcast = stack.enter_context(subprocess.Popen(encoder("-re", *NOISE, *options, *upload)))
        until(lambda: "/dash/chunk-stream0-00002.m4s" in system.origin.uploads)
        viewers = [through(system, name, "/dash/live.mpd", "-frames:v", "50") for name in "aab"]
        seen = [packets(viewer) for viewer in viewers]
    assert broadcast.returncode == 0
    segments = sorted(
        (path for path in system.origin.uploads if path.endswith(".m4s")), key=lambda p: ("init" not in p, p)
    )
    (tmp_path / "all.mp4").write_bytes(b"".join(b"".join(system.origin.uploads[path].chunks) for path in segments))
    sent = " ".join(packets(player(tmp_path / "all.mp4")))
    assert [(len(each), " ".join(each) in sent) for each in seen] == [(50, True)] * 3
    fetched = [(path, had_ended) for _, path, had_ended in system.fetches("/dash/chunk")]
    assert len(fetched) == len(dict(fetched))
    assert not all(had_ended for _, had_ended in fetched)
