"""The page docs/new-tenant.md, followed by its very commands."""

import csv
import json
import shutil

import httpx
import pytest
from live_system import until
from manual import ROOT, Manual, console_blocks, encode_title
from player import packets, player


def test_from_a_host_name_to_signed_hls_over_https(nginx, tmp_path, stack):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the system package ffmpeg")
    title = tmp_path / "media/vod/dune"
    encode_title(title, "testsrc")
    manual = Manual(tmp_path, stack)
    starting, _, operating = manual.blocks
    manual.run(starting)
    manual.run(operating.splitlines()[0])  # It defines `api`.
    master = (tmp_path / "north/nginx.pid").read_text()
    for block in console_blocks((ROOT / "docs/new-tenant.md").read_text()):
        manual.run(block)
    played = [
        line.split(",")[5].strip() for line in (tmp_path / "played.txt").read_text().splitlines() if line[0] != "#"
    ]
    assert played == packets(player(title / "index.m3u8"))
    assert (tmp_path / "north/nginx.pid").read_text() == master

    log = (tmp_path / "north/logs/tenants/studio.log").read_text()
    lines = list(map(json.loads, log.splitlines()))
    assert {(line["client"], line["site"], line["host"]) for line in lines} == {("127.0.0.0", "north", "media.example")}
    with (tmp_path / "studio.csv").open() as trace:
        ingested = {(row["site"], row["item"]) for row in csv.DictReader(trace)}
    assert ingested == {("north", f"media.example/dune/{file.name}") for file in title.iterdir()}

    def get(path, token_file):
        headers = {"Authorization": f"Bearer {(tmp_path / token_file).read_text().strip()}"}
        return httpx.get(manual.moved(f"http://127.0.0.1:8700{path}"), headers=headers, trust_env=False)

    usage = until(
        lambda: (now := get("/v1/tenants/studio/usage", "studio.token").json())["requests"] >= len(lines) and now
    )
    assert (usage["requests"], usage["bytes"]) == (len(lines), sum(int(line["bytes"]) for line in lines))
    told = [
        get(path, "state/operator.token").text for path in ("/", "/v1/status", "/metrics", "/v1/audit", "/v1/tokens")
    ]
    told += [path.read_text() for path in tmp_path.glob("*/logs/**/*.log")]
    secrets = [
        json.loads((tmp_path / "media.jwks").read_text())["keys"][0]["k"],
        "eyJ",
        (tmp_path / "studio.token").read_text().strip(),
    ]
    secrets.append((tmp_path / "media.key").read_text().splitlines()[5])
    assert [secret for secret in secrets if secret in "".join(told)] == []
