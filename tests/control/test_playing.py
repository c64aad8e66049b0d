"""A real player, on caches that are started by the very commands of docs/deployment.md."""

import shutil
import subprocess
import time
from contextlib import ExitStack

import httpx
import pytest
from live_system import until
from manual import ROOT, Manual, console_blocks, encode_title, encoder
from player import packets, player

AS_A_BROWSER = {"Host": "films.example", "Cookie": "_ga=1", "Origin": "https://www.films.example"}


def test_vod_and_live_play_while_a_title_is_replaced_purged_and_replanned(nginx, tmp_path):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the system package ffmpeg")
    title, channel = tmp_path / "media/vod/dune", tmp_path / "media/live/news"
    encode_title(title, "testsrc")
    first_edition = packets(player(title / "index.m3u8"))
    with ExitStack() as stack:
        manual = Manual(tmp_path, stack)
        starting, asking, operating = manual.blocks
        manual.run(starting)
        until(
            lambda: all(
                "upstream parents" in (tmp_path / edge / "nginx.conf").read_text() for edge in ("north", "south")
            )
        )
        manual.run(asking)
        edges = [manual.moved(f"http://127.0.0.1:{port}") for port in (8080, 8090)]
        client = stack.enter_context(httpx.Client(trust_env=False, timeout=120))
        operator = {"Authorization": "Bearer " + (tmp_path / "state/operator.token").read_text()}
        api = manual.moved("http://127.0.0.1:8700/v1")

        def caches():
            return client.get(f"{api}/status", headers=operator).json()["caches"]

        def check_title(edition):
            for edge in edges:
                assert packets(player(f"{edge}/vod/dune/index.m3u8", headers=AS_A_BROWSER)) == edition
                for file in title.iterdir():
                    response = client.get(f"{edge}/vod/dune/{file.name}", headers=AS_A_BROWSER)
                    assert response.content == file.read_bytes()
                    assert response.headers["Access-Control-Allow-Origin"] == AS_A_BROWSER["Origin"]

        live = ["-hls_list_size", "6", "-hls_flags", "temp_file"]
        broadcast = stack.enter_context(
            subprocess.Popen(encoder(channel, "testsrc2", *live, live=True), stdin=subprocess.PIPE)
        )
        stack.callback(broadcast.kill)
        until((channel / "index2.ts").exists)
        viewers = [player(f"{edge}/live/news/index.m3u8", headers=AS_A_BROWSER) for edge in edges]
        for viewer in viewers:
            stack.enter_context(viewer)
            stack.callback(viewer.kill)

        check_title(first_edition)
        manual.run(operating.splitlines()[0])  # It defines `api`.
        manual.run(*console_blocks((ROOT / "docs/reloading.md").read_text()))
        until(lambda: {row["version"] for row in caches().values()} == {2})
        files = [
            {"url": f"films.example/vod/dune/{file.name}", "size": file.stat().st_size} for file in title.iterdir()
        ]
        client.post(f"{api}/releases", json={"time": time.time(), "files": files, "requests": 1e6}, headers=operator)
        until(lambda: caches()["south"]["requests"])
        encode_title(title, "smptebars")
        manual.run(operating)
        second_edition = packets(player(title / "index.m3u8"))
        assert second_edition != first_edition
        check_title(second_edition)
        until(lambda: any(row["pins"] for row in caches().values()), 120)
        check_title(second_edition)

        broadcast.communicate(b"q")
        segments = sorted(channel.glob("*.ts"), key=lambda path: int(path.stem.removeprefix("index")))
        (tmp_path / "all.ts").write_bytes(b"".join(path.read_bytes() for path in segments))
        sent = packets(player(tmp_path / "all.ts"))
        for viewer in viewers:
            seen = packets(viewer)
            assert (len(seen) > len(sent) / 2, seen) == (True, sent[-len(seen) :])
        assert not any(row["tenants"]["films.example"]["bypasses"].get("cookie") for row in caches().values())
