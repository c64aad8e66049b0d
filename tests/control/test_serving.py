"""What a client and an operator see of real caches."""

import base64
import hashlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from live_system import HOST, LENGTH, running, until

from cachewright.lab.origin import body_of

ODD = [
    '/vod/a"b;}{$host\\/1',
    "/vod/../etc/x",
    "/vod/Case/1",
    "/vod/case/1",
    "/vod/%2e%2e%0d%0a/1",
    "/@127.0.0.1:1/x",
]


@pytest.fixture(scope="module")
def system(nginx, tmp_path_factory):
    with running(tmp_path_factory.mktemp("live")) as system:
        system.origin.headers |= {
            "private": {"Cache-Control": "max-age=60, private"},
            "nostore": {"Cache-Control": "no-store"},
            "cookie": {"Set-Cookie": "session=1"},
            "dune": {"Cache-Control": "public, max-age=86400", "X-Studio": "yes", "Vary": "Accept-Encoding"},
        }
        system.pin("a", ["/vod/dune/1.ts", "/vod/dune/2.ts", "/vod/brief/1.ts", "/live/1.ts"])
        yield system


def test_the_order_of_the_tiers(system):
    assert system.served_from("a", "/vod/dune/1.ts") == "pin-a"
    assert [system.served_from("b", "/vod/dune/2.ts") for _ in range(2)] == ["pin-a", "reactive-b"]
    assert [system.served_from(name, "/vod/new/1.ts") for name in "aab"] == ["", "reactive-a", "reactive-p"]
    assert system.served_from("a", "/live/1.ts") == "reactive-a"


def test_a_file_that_a_pin_lacks_goes_to_the_reactive_part(system):
    before = len(system.pinned("a"))
    assert [system.served_from(name, "/vod/dune/3.ts") for name in "aab"] == ["", "reactive-a", "reactive-p"]
    assert system.get("a", "/vod/dune/4.ts", {"Range": "bytes=5-9"}).body == body_of("/vod/dune/4.ts", LENGTH)[5:10]
    assert len(system.pinned("a")) == before


@pytest.mark.parametrize("name", "ab")
def test_headers_ranges_and_conditions_survive(system, name):
    whole = system.get(name, "/vod/dune/1.ts", {"Accept-Encoding": "gzip"})
    kept = {key: whole.headers[key] for key in ("Content-Type", "Cache-Control", "X-Studio")}
    assert kept == {"Content-Type": "video/mp2t", "Cache-Control": "public, max-age=86400", "X-Studio": "yes"}
    assert not [key for key in whole.headers if "cachewright" in key.lower() or "accel" in key.lower()]
    assert system.get(name, "/vod/dune/1.ts", {"If-None-Match": whole.headers["ETag"]}).status == 304
    part = system.get(name, "/vod/dune/1.ts", {"Range": "bytes=100-199"})
    assert (part.status, part.body) == (206, whole.body[100:200])


def test_a_range_fetches_only_its_slices(system):
    for _ in range(2):
        assert (
            system.get("p", "/big.mp4", {"Range": "bytes=1048000-1049000"}).body
            == body_of("/big.mp4", 3_000_000)[1048000:1049001]
        )
    assert [asked[2]["Range"] for asked in system.fetches("big")] == ["bytes=0-1048575", "bytes=1048576-2097151"]


def test_concurrent_requests_make_one_fetch(system):
    system.origin.fault = "slow"
    time.sleep(2.1)  # The pin has expired.
    for path, name in (("/cold.ts", "b"), ("/vod/brief/1.ts", "a")):
        before = len(system.fetches(path))
        with ThreadPoolExecutor(12) as pool:
            bodies = set(pool.map(lambda _: system.get(name, path).body, range(12)))  # noqa: B023
        assert (bodies, len(system.fetches(path)) - before) == ({body_of(path, LENGTH)}, 1)
    system.origin.fault = None
    assert "If-None-Match" in system.fetches("brief")[-1][2]


@pytest.mark.parametrize("path", ["/private.ts", "/nostore.ts", "/cookie.ts"])
def test_what_the_origin_keeps_private_isnt_shared(system, path):
    assert [system.get("a", path).status for _ in range(3)] == [200] * len(system.fetches(path))


@pytest.mark.parametrize("header", ["Authorization", "Cookie"])
def test_nor_is_a_request_with_credentials(system, header):
    for path in ("/vod/dune/2.ts", f"/mine-{header}"):
        before = len(system.fetches(path))
        system.get("a", path, {header: "mine"})
        assert system.fetches(path)[before][2][header] == "mine"
    assert system.served_from("b", f"/mine-{header}") == ""
    assert "mine" not in (system.folder / "a/logs/access.log").read_text()


def test_the_origins_answers_pass_and_its_credential_stays_with_the_fills(system):
    assert (system.get("b", "/vod/dune/absent").status, system.get("b", "/vod/dune/moved").status) == (404, 302)
    system.get("b", "/forged", {"X-Cachewright-Route": "fill"})
    assert not system.fetches("elsewhere")
    for _, _, headers in system.origin.asked:
        assert not [key for key in headers if "cachewright" in key.lower()]
        assert headers.get("Authorization") != "Bearer fill-token" or headers["User-Agent"].startswith("cachewright")
    assert any(headers.get("Authorization") == "Bearer fill-token" for _, _, headers in system.origin.asked)


def test_only_caches_can_use_the_other_ports(system):
    for port, server in ((1, "pins"), (1, "parent"), (2, "fetch"), (2, "fill"), (2, "stored")):
        assert system.get("a", "/vod/dune/1.ts", {"Host": server, "X-Cachewright-Host": HOST}, port).status == 403
    assert system.get("a", "/x", {"Host": "other.example"}).status == 421


def test_every_route_but_health_needs_the_right_token(system):
    paths = system.api.get("/v1/openapi.json").json()["paths"]
    agent = {"Authorization": "Bearer " + (system.folder / "state/agents/a.token").read_text()}
    for path, methods in {**paths, "/v1/openapi.json": ["get"]}.items():
        for method in methods:
            target = path.replace("{number}", "1").replace("{cache}", "b")
            assert system.api.request(method, target, headers={"Authorization": "Bearer no"}).status_code == (
                200 if path == "/health" else 401
            )
            wrong = system.api.request(method, target, headers={} if "/agent/" in path else agent)
            assert wrong.status_code == (200 if path == "/health" else 403)
    assert system.api.post("/v1/purges", content=b" " * (17 << 20)).status_code == 413
    assert system.api.post("/v1/purges", json={"item": "no slash"}).status_code == 422
    assert system.api.post("/v1/generations/999/apply").status_code == 404


def test_status_and_metrics(system, browser):
    assert 'cachewright_cache_fill_progress{cache="a"} 1.0' in system.api.get("/metrics").text
    token = (system.folder / "state/operator.token").read_text()
    page = browser.new_context(http_credentials={"username": "me", "password": token}).new_page()
    page.goto(str(system.api.base_url))
    assert page.inner_text("h1").startswith("3 of 3 caches run generation")
    assert b"127.0.0.1" not in b"".join(path.read_bytes() for path in (system.folder / "state").glob("*.sqlite*"))


def test_preview_apply_roll_back_and_a_release(system):
    files = [{"url": f"{HOST}/vod/premiere/1.ts", "size": LENGTH}]
    assert (
        system.api.post("/v1/releases", json={"time": time.time(), "files": files, "requests": 1e15}).status_code == 201
    )
    preview = system.api.post("/v1/generations").json()
    assert f"{HOST}/premiere" in preview["caches"]["a"]["add"]
    time.sleep(0.5)
    assert not system.fetches("premiere")
    system.api.post(f"/v1/generations/{preview['number']}/apply")
    system.settle()
    assert system.served_from("a", "/vod/premiere/1.ts") == "pin-a"
    assert system.api.post("/v1/rollback").json() == {"generation": preview["number"] + 1}
    system.settle()
    until(lambda: not system.served_from("a", "/vod/premiere/1.ts").startswith("pin"))


def test_a_drained_cache_leaves_the_routes(system):
    assert system.api.put("/v1/drained/a").status_code == system.api.put("/v1/drained/p").status_code == 204
    assert (system.orders("b")["routes"], system.orders("b")["parents"]) == ({}, [])
    assert system.api.put("/v1/drained/aa").status_code == 404
    for name in "ap":
        system.api.delete(f"/v1/drained/{name}")
    assert system.orders("b")["routes"][f"{HOST}/dune"] == ["a"]


def test_strangers_names_are_only_names(system):
    system.pin("p", ODD)
    assert [row["problem"] for row in system.caches().values()] == [None] * 3
    for path in ODD:
        before = len(system.origin.asked)
        assert system.get("p", path).body == body_of(path, LENGTH)
        assert len(system.origin.asked) == before
    assert {f"{HOST}/Case", f"{HOST}/case", f'{HOST}/a"b;}}{{$host\\'} <= {
        pin["title"] for pin in system.orders("p")["pins"]
    }


def test_a_purge_reaches_everywhere(system):
    asked = [
        (name, f"/vod/dune/{part}.ts", headers)
        for name in "abp"
        for part in (1, 9)
        for headers in ({}, {"Range": "bytes=0-"})
    ]
    for name, path, headers in asked:
        system.get(name, path, headers)
    system.origin.edition = "second"
    number = system.api.post("/v1/purges", json={"item": f"{HOST}/dune"}).json()["number"]
    until(lambda: all(row["purged"] == number for row in system.caches().values()))
    system.settle()
    for name, path, headers in asked:
        assert system.get(name, path, headers).body == body_of(path + "second", LENGTH)


def signed(path, expires):
    digest = hashlib.md5(f"{expires}{path} open sesame".encode()).digest()
    return f"{path}?md5={base64.urlsafe_b64encode(digest).decode().rstrip('=')}&expires={expires}"


@pytest.mark.parametrize(
    ("auth", "good", "bad"),
    [
        (
            "secure_link,,open sesame",
            [signed("/s/1/x", 2**31), signed("/s/2/x", 2**31 - 1)],
            ["/x", signed("/s/1/x", 9), signed("/s/1/x", 2**31) + "0"],
        ),
        (
            "auth_request,{origin}/authorise,",
            ["/s/1/x?ticket=good", "/s/2/x?ticket=goodtoo"],
            ["/x", "/s/1/x?ticket=bad"],
        ),
    ],
)
def test_a_cache_that_ignores_signatures_checks_them(nginx, tmp_path, auth, good, bad):
    with running(tmp_path, keys='query = ["v"]\nstrip = "^/s/[^/]+"\n', auth=auth) as system:
        assert [system.get("a", path).status for path in good] == [200, 200]
        assert len(system.fetches("/x")) == 1
        assert {system.get("a", path).status for path in bad} <= {403, 410}
        for more in ("&v=1", "&v=2", "&v=1", "&v=1&v=2"):
            system.get("a", good[0] + more)
        assert len(system.fetches("/x")) == 4


def test_a_signed_link_keeps_the_rest_of_its_query(nginx, tmp_path):
    with running(tmp_path, auth="secure_link,,open sesame") as system:
        for expires, more in ((2**31, "&v=1"), (2**31 - 1, "&v=1"), (2**31, "&v=2"), (2**31 - 2, "")):
            assert system.get("a", signed("/x", expires) + more).status == 200
        assert len(system.fetches("/x")) == 3
        assert system.get("a", "/.cachewright/health").status == 200
        assert system.purge(item=HOST + signed("/x", 9) + "&v=2")["removed"] == 2


def test_without_a_word_on_authorisation_whole_urls_are_kept(nginx, tmp_path):
    with running(tmp_path, auth=",,") as system:
        for path in ("/x?token=1", "/x?token=1", "/x"):
            system.get("a", path)
        assert [asked[1] for asked in system.fetches("/x")] == ["/x?token=1", "/x"]
