"""How a host's origins are asked, on a real nginx: paths, backups, redirects, credentials and certificates."""

import os
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
from live_system import HOST, LENGTH, File, until
from one_cache import OneCache, new_origin
from pki import Authority
from untidy_origin import EARLY_HINTS

from cachewright.lab.origin import body_of, free_ports

AN_HOUR = {"Cache-Control": "max-age=3600"}
MINIO = shutil.which("minio") or shutil.which("minio", path=Path(__file__).parents[2] / ".venv/minio/bin")


@pytest.fixture
def cache(nginx, tmp_path, stack):
    cache = OneCache(tmp_path / "a", stack)
    cache.origin.headers[""] = AN_HOUR
    return cache


@pytest.fixture
def other(stack):
    origin = stack.enter_context(new_origin())
    origin.headers[""] = AN_HOUR
    return origin


def redirect(location, status=302):
    return File(b"", {"Location": location}, status=status)


def test_an_origins_path_and_host(cache):
    cache.deploy(f"host,origin,origin_host\n{HOST},http://{{origin}}/films/,bucket.example\n")
    assert cache.get("/a.ts?v=1").body == body_of("/films/a.ts", LENGTH)
    assert [(path, headers["Host"]) for _, path, headers in cache.origin.asked] == [
        ("/films/a.ts?v=1", "bucket.example")
    ]
    escapes = ["/a/..;/..;/b", "/..%5cb", "/..\\b", "/%252e%252e/b", "/a/../b"]
    assert {cache.get(path).status for path in escapes} == {400}
    assert len(cache.origin.asked) == 1
    for location in ("/films/b/", "http://bucket.example/films/b/", "b/"):
        cache.origin.files["/films/b"] = redirect(location)
        assert cache.get("/b").headers["Location"] == "/b/"


@pytest.mark.parametrize("fault", ["refuses", "closes", "hangs", "503", "interim"])
def test_a_backup_takes_over_and_hands_back(cache, other, fault):
    is_mended = threading.Event()

    class Failing(cache.origin.RequestHandlerClass):
        def do_GET(self):
            if is_mended.is_set():
                return super().do_GET()
            self.server.asked.append(self.path)
            self.wfile.write(EARLY_HINTS * (fault == "interim"))
            is_mended.wait(20 * (fault == "hangs"))
            self.close_connection = True
            return self.answer(503, {}, b"") if fault in ("503", "interim") else None

    cache.origin.RequestHandlerClass = Failing
    dead = f"127.0.0.1:{free_ports(1)[0]} " * (fault == "refuses")
    cache.deploy(f"host,origin\n{HOST},{dead}{{origin}}/first {other.address}/second\n")
    for number in range(5):
        assert cache.get(f"/{number}.ts").body == body_of(f"/second/{number}.ts", LENGTH)
    assert len(cache.origin.asked) <= 1 + (fault == "interim")
    assert f"{HOST} http://{cache.origin.address}/first" in cache.nginx.ask("/origins")
    is_mended.set()
    until(lambda: cache.get(path := f"/{time.time()}").body == body_of(f"/first{path}", LENGTH))
    assert cache.get("/last").body == body_of("/first/last", LENGTH)
    assert "/first" not in cache.nginx.ask("/origins")


def test_a_missing_file_is_no_failure_and_the_last_origins_error_is_passed_on(cache, other):
    cache.deploy(f"host,origin\n{HOST},{{origin}} {other.address}\n")
    assert (cache.get("/absent").status, other.asked) == (404, [])
    cache.origin.files["/bad"] = File(status=500)
    other.files["/bad"] = File(b"the backup's", status=503)
    assert (cache.get("/bad").body, cache.nginx.ask("/origins")) == (b"the backup's", "")


def test_redirects_are_followed_to_named_hosts_without_credentials(cache, other, write):
    write("headers.txt", "X-Secret: sesame\r\nAuthorization: Basic c2VzYW1l\r\n")
    named = f"localhost:{other.server_port}"
    cache.deploy(f"host,origin,follow_redirects,origin_headers\n{HOST},{{origin}},{named},headers.txt\n")
    cache.origin.files["/film"] = redirect(f"http://{named}/x/hop?sig=1")
    other.files["/x/hop"] = redirect("../y/end", 307)
    for _ in range(2):
        assert cache.get("/film").body == body_of("/y/end", LENGTH)
    assert [path for _, path, _ in other.asked] == ["/x/hop?sig=1", "/y/end"]
    assert cache.get("/film", {"Cookie": "user=1", "Authorization": "Bearer mine"}).status == 200
    assert {(sent["X-Secret"], sent["Authorization"]) for *_, sent in cache.origin.asked} == {
        ("sesame", "Basic c2VzYW1l")
    }
    for *_, sent in other.asked:
        assert sent["Host"] == named
        assert not any(name in ("X-Secret", "Authorization", "Cookie") or "Cachewright" in name for name in sent)
    other.asked.clear()
    strangers = [
        f"http://{other.address}/",
        "http://localhost/",
        f"http://{named}@x.example/",
        f"ftp://{named}/",
        "/own",
    ]
    for number, location in enumerate(strangers):
        cache.origin.files[f"/{number}"] = redirect(location)
        assert cache.get(f"/{number}").headers["Location"].endswith(location)
    assert not other.asked
    cache.origin.files["/loop"] = other.files["/loop"] = redirect(f"http://{named}/loop")
    assert cache.get("/loop").status == 502


def test_ranges_of_a_redirected_file(cache, other):
    cache.deploy(f"host,origin,follow_redirects\n{HOST},{{origin}},127.0.0.1\n")
    cache.origin.files["/own"] = redirect("/elsewhere")
    assert (cache.get("/own").status, cache.origin.asked[-1][2]["Host"]) == (200, HOST)
    cache.origin.files["/film"] = redirect(f"http://{other.address}/big")
    assert (
        cache.get("/film", {"Range": "bytes=1000000-2500000"}).body == body_of("/big", 3_000_000)[1_000_000:2_500_001]
    )
    assert cache.get("/film", method="HEAD").headers["Content-Length"] == "3000000"


def test_credentials_stay_with_their_tenant_and_out_of_writes(cache, write):
    write("headers.txt", "X-Secret: sesame\nAuthorization: Basic c2VzYW1l\n")
    cache.deploy(f"host,origin,origin_headers\n{HOST},{{origin}},headers.txt\nother.example,{{origin}},\n")
    cache.get("/a", {"X-Secret": "mine", "Connection": "X-Secret"})
    cache.get("/a", {"Host": "other.example"})
    cache.get("/a", method="POST")
    sent = [(headers.get("X-Secret"), "Authorization" in headers) for *_, headers in cache.origin.asked]
    assert sent == [("sesame", True), (None, False), ("sesame", False)]


def test_passed_headers_name_the_copy_and_hidden_ones_dont_reach_viewers(cache):
    def echo(sent):
        return AN_HOUR | {"Echo": f"{sent['X-Forwarded-Proto']} {sent['X-Real-IP']}", "X-Amz-Id": "1", "X-Amzn": "2"}

    cache.origin.files["/a"] = File(headers=echo)
    cache.deploy(f"host,origin,pass_headers,hide_headers\n{HOST},{{origin}},X-Forwarded-Proto,X-Amz-* etag\n")
    for scheme in ("https", "a b&c=%41", None) * 2:
        forged = {"X-Real-IP": "1", "X-Cachewright-Passed": "x-real-ip=1"}
        headers = cache.get("/a", forged | ({"X-Forwarded-Proto": scheme} if scheme else {})).headers
        assert [headers[name] for name in ("Echo", "X-Amz-Id", "ETag", "X-Amzn")] == [f"{scheme} None", None, None, "2"]
    assert len(cache.origin.asked) == 3


def test_an_origins_certificate_is_checked_whoever_has_a_connection_to_it(cache, tmp_path, stack, monkeypatch):
    authority = Authority(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.file))
    origin = stack.enter_context(authority.secure(new_origin(), "good.example"))
    port = origin.server_port
    rows = {"a": f"https://good.example:{port},", "b": f"https://bad.example:{port},"}
    rows |= {
        "c": f"https://127.0.0.1:{port},good.example",
        "d": f"https://good.example:{port},bad.example",
        "e": "{origin},",
    }
    table = "".join(f"{host},{row},good.example bad.example\n" for host, row in rows.items())
    cache.deploy("host,origin,origin_host,follow_redirects\n" + table)
    assert [cache.get("/x", {"Host": host}).status for host in "abcd" * 2] == [200, 502, 200, 502] * 2
    for name, status in (("good", 200), ("bad", 502)):
        cache.origin.files[f"/{name}"] = redirect(f"https://{name}.example:{port}/x")
        assert cache.get(f"/{name}", {"Host": "e"}).status == status
    origin.files["/down"] = redirect(f"http://good.example:{cache.origin.server_port}/x")
    assert cache.get("/down", {"Host": "a"}).status == 302


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """MinIO's address. curl's own SigV4 fills it, so nothing here shares code with the cache's."""
    if MINIO is None:
        pytest.skip("needs minio; see scripts/minio")
    folder = tmp_path_factory.mktemp("minio")
    address, console = (f"127.0.0.1:{port}" for port in free_ports(2))
    settings = {"MINIO_ROOT_USER": "reader", "MINIO_ROOT_PASSWORD": "se/cret+key", "MINIO_REGION": "eu-west-1"}
    settings |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "HOME": str(folder)}
    command = [MINIO, "server", "--quiet", "--address", address, "--console-address", console, folder / "data"]

    def put(path, body=b""):
        signing = ["--aws-sigv4", "aws:amz:eu-west-1:s3", "-u", "reader:se/cret+key", "--noproxy", "*"]
        upload = ["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-H", "Cache-Control: max-age=3600", "-X", "PUT"]
        words = ["curl", "-sf", *signing, *upload, "--data-binary", "@-", f"http://{address}{path}"]
        return subprocess.run(words, input=body, check=False).returncode == 0

    with ExitStack() as stack:
        server = stack.enter_context(subprocess.Popen(command, env=os.environ | settings, stdout=subprocess.DEVNULL))
        stack.callback(server.kill)
        until(lambda: put("/films"))
        for path in ("/films/a%20b%2B%C3%A9%281%29.ts", "/films/big.mp4", "/films/vod/1.ts"):
            assert put(path, body_of(path, 3_000_000 if "big" in path else LENGTH))
        yield address


def test_a_private_bucket(cache, bucket, write):
    write("s3.toml", 'region = "eu-west-1"\naccess_key = "reader"\nsecret_key = "se/cret+key"\n')
    write("wrong.json", '{"region": "eu-west-1", "access_key": "reader", "secret_key": "wrong"}')
    rows = f"{HOST},{bucket}/films,s3.toml,x-amz-*\nwrong.example,{bucket}/films,wrong.json,\n"
    rows += f"all.example,{bucket},s3.toml,\n"
    cache.deploy("host,origin,origin_s3,hide_headers\n" + rows)
    assert httpx.get(f"http://{bucket}/films/vod/1.ts", trust_env=False).status_code == 403
    assert cache.get("/vod/1.ts", {"Host": "wrong.example"}).status == 403
    response = cache.get("/a%20b+%c3%a9(1).ts", {"X-Amz-Date": "x", "X-Amz-Checksum-Mode": "ENABLED"})
    assert response.body == body_of("/films/a%20b%2B%C3%A9%281%29.ts", LENGTH)
    assert not any(name.lower().startswith("x-amz") for name in response.headers)
    assert cache.get("/big.mp4", method="HEAD").headers["Content-Length"] == "3000000"
    assert cache.get("/big.mp4", {"Range": "bytes=2000000-"}).body == body_of("/films/big.mp4", 3_000_000)[2_000_000:]
    assert cache.get("/absent.ts").status == 404
    of_the_store = ("/films", "/minio/admin/v3/accountinfo", "/films/vod/1.ts")
    assert [cache.get(path, {"Host": "all.example"}).status for path in of_the_store] == [403, 403, 200]
    assert {cache.get(target).status for target in ("/", "/?list-type=2", "//", "/.")} == {400}
    assert [cache.get("/vod/1.ts", method=method).status for method in ("DELETE", "PUT")] == [403, 403]
    for target in ("/vod/1.ts?tagging", "/vod/1.ts?acl", "/vod/1.ts"):
        assert cache.get(target).body == body_of("/films/vod/1.ts", LENGTH)
