"""Origins that send 1xx responses before the final one. No viewer may get what was meant for another."""

import hashlib
import http.client
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from live_system import HOST, System, without_lua
from untidy_origin import AN_HOUR, EARLY_HINTS, MIB

from cachewright.lab.origin import body_of

INTERIMS = {
    "early-hints": EARLY_HINTS,
    "continue": b"HTTP/1.1 100 Continue\r\n\r\n",
    "several": b"HTTP/1.1 102 Processing\r\n\r\n" + 2 * EARLY_HINTS,
    "unassigned": b"HTTP/1.1 199 \n\n",
}
# After these, nginx can't read on to the final response. From 1.29 on it can after a 103, so these are others.
BROKEN_INTERIMS = {
    "with-a-length": b"HTTP/1.1 100 Continue\r\nContent-Length: 0\r\n\r\n",
    "switching": b"HTTP/1.1 101 Switching Protocols\r\n\r\n",
    "endless": 20_000 * INTERIMS["continue"],
}
# A cache remembers an origin that has sent one, so each test that is about the first has a tenant of its own.
FRESH_HOSTS = [f"fresh{number}.example" for number in range(24)]


@pytest.fixture(scope="module", params=["lua", "no-lua"])
def system(nginx, tmp_path_factory, request):
    folder, has_lua = tmp_path_factory.mktemp("interim"), request.param == "lua"
    tenants = "\n".join(host + ",{origin},,," for host in FRESH_HOSTS)
    environment = {} if has_lua else without_lua(nginx, folder)
    with ExitStack() as stack:
        system = System(folder, stack, tenants=tenants, room="60MB", environment=environment, wired=True).start_all()
        system.has_lua, system.fresh_hosts = has_lua, iter(FRESH_HOSTS)
        yield system


def private_page(system, path, **interim):
    def for_its_user(asked):
        return {"Cache-Control": "private", "Set-Cookie": f"user={asked['X-User']}"}

    return system.put(path, headers=for_its_user, **interim)


def visit(system, name, host, path, users, methods=("GET",)):
    """Each user's status, once it is checked that they got nobody else's response. They share one connection."""
    statuses = []
    with closing(http.client.HTTPConnection("127.0.0.1", system.ports[name][0], timeout=10)) as connection:
        for user in users:
            method = methods[user % len(methods)]
            # A HEAD reaches the origin as a HEAD only if it bypasses the cache, as it does with a cookie.
            cookie = {"Cookie": "session=1"} if method == "HEAD" else {}
            connection.request(method, path, headers={"Host": host, "X-User": str(user), **cookie})
            response = connection.getresponse()
            body = response.read()
            if response.status == 200:
                assert response.headers["Set-Cookie"] == f"user={user}"
                assert body == (b"" if method == "HEAD" else b"a small file")
            statuses.append(response.status)
    return statuses


@pytest.mark.parametrize("methods", [("GET",), ("HEAD", "GET")], ids="-".join)
@pytest.mark.parametrize("kind", INTERIMS)
def test_each_viewer_gets_their_own_response(system, kind, methods):
    path = private_page(system, f"/{kind}", interim=INTERIMS[kind], delay=0.01)
    assert visit(system, "a", next(system.fresh_hosts), path, range(16), methods) == [200] * 16


@pytest.mark.parametrize("kind", INTERIMS)
def test_an_origin_that_sends_them_to_http_1_0_too_needs_lua(system, kind):
    path = private_page(system, f"/always-{kind}", interim=INTERIMS[kind], interim_to_old_clients=True, delay=0.01)
    statuses = visit(system, "a", next(system.fresh_hosts), path, range(8), ("HEAD", "GET"))
    assert set(statuses) == {200} or (not system.has_lua and set(statuses) == {502})


@pytest.mark.parametrize("kind", BROKEN_INTERIMS)
def test_where_the_final_response_cant_be_had_the_next_viewers_dont_get_it(system, kind):
    host = next(system.fresh_hosts)
    broken = private_page(system, f"/{kind}", interim=BROKEN_INTERIMS[kind], interim_to_old_clients=True, delay=0.1)
    plain = private_page(system, "/plain")
    for user in range(0, 40, 10):
        assert visit(system, "p", host, broken, [user]) == [502]
        assert visit(system, "p", host, plain, range(user + 1, user + 10)) == [200] * 9


def test_a_crowd_of_viewers_is_kept_apart(system):
    host = next(system.fresh_hosts)
    paths = [private_page(system, "/crowd", interim=EARLY_HINTS, delay=0.01), private_page(system, "/plain")]

    def viewer(number):
        users = range(10 * number, 10 * number + 10)
        return visit(system, "ab"[number % 2], host, paths[number % 3 == 0], users, ("GET", "HEAD", "GET"))

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(viewer, range(12))) == [[200] * 10] * 12


def test_the_final_response_is_stored_sliced_and_revalidated(system):
    host, body = {"Host": next(system.fresh_hosts)}, body_of("hinted", 3 * MIB)
    path = system.put("/hinted.mp4", body, headers=AN_HOUR, interim=EARLY_HINTS)
    assert system.get("a", path, host | {"Range": "bytes=5-"}).body == body[5:]
    assert system.get("a", path, host).body == body
    fetches = len(system.fetches(path))
    assert [system.get(name, path, host).body == body for name in "ab"] == [True, True]
    assert len(system.fetches(path)) == fetches

    brief = system.put("/brief", b"unchanged", interim=EARLY_HINTS)
    system.get("p", brief, host)
    time.sleep(2)
    assert system.get("p", brief, host).body == b"unchanged"
    assert "If-None-Match" in system.fetches(brief)[-1][2]


def test_it_can_be_pinned(system):
    path = system.put("/vod/hinted/1.ts", headers=AN_HOUR, interim=EARLY_HINTS)
    system.pin("a", [path])
    assert [file.url for file in system.stored("a", "/vod/hinted/", "pins")] == [HOST + path]


@pytest.mark.parametrize("cut", [False, True])
def test_a_chunked_response_that_is_cut_isnt_stored(system, cut):
    host, body = {"Host": next(system.fresh_hosts)}, body_of("chunked", 200_000)
    path = system.put(f"/chunked-{cut}", body, headers=AN_HOUR, interim=INTERIMS["continue"], chunked=True, cut=cut)
    if cut and system.has_lua:
        with pytest.raises(http.client.IncompleteRead):
            system.get("a", path, host)
    else:
        assert (system.get("a", path, host).body == body) != cut
    system.put(path, body, headers=AN_HOUR)
    assert [system.get(name, path, host).body == body for name in "ab"] == [True, True]


@pytest.mark.parametrize("size", [10, 2_000_000])
def test_a_post_is_sent_once(system, size):
    path, upload = system.put(f"/form-{size}", interim=EARLY_HINTS), os.urandom(size)
    response = system.get("a", path, {"Host": next(system.fresh_hosts)}, method="POST", body=upload)
    digest = hashlib.sha256(upload).hexdigest().encode()
    assert response.body == digest or (not system.has_lua and response.status == 502)
    assert [method for method, asked, _ in system.origin.asked if asked == path] == ["POST"]


def test_the_origin_is_sent_the_same_request_again(system):
    host = next(system.fresh_hosts)
    path = system.put("/again%20and?again=1", interim=b"HTTP/1.1 102 Processing\r\n\r\n")
    system.get("p", path, {"Host": host, "Authorization": "mine", "X-Long": "x" * 9000})
    first, second = (headers for _, _, headers in system.fetches(path))
    for headers in (first, second):
        headers.pop("Connection", None)
        assert not [name for name in headers if "cachewright" in name.lower()]
    assert first == second
    assert (first["Host"], first["Authorization"]) == (host, "mine")


def test_one_that_a_parent_passes_on_goes_no_further(system):
    """A cache of an earlier release does that. Here the origin stands in for it."""
    path, wire = private_page(system, "/from-a-parent", interim=INTERIMS["continue"], delay=0.01), system.wires["p"]
    with wire.diverted(system.origin.server_port):
        statuses = visit(system, "a", next(system.fresh_hosts), path, range(8))
    assert statuses == [200 if system.has_lua else 502] * 8
    assert "parent" in [headers["Host"] for _, _, headers in system.fetches(path)]
