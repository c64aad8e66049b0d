"""nginx's configuration as the deployment changes: what grows, what stays, and what is left when it is refused."""

import re
import stat

import pytest
from live_system import HOST, LENGTH, File, until
from one_cache import OneCache

from cachewright import CachewrightError
from cachewright.control.node.nginx import lua_files
from cachewright.control.node.nginx.config import Config
from cachewright.control.node.nginx.process import RefusedError, prepare_folder
from cachewright.control.protocol.orders import Server
from cachewright.lab.origin import Handler, Origin, body_of, free_ports
from cachewright.model.naming import Naming

AN_HOUR = {"Cache-Control": "max-age=3600"}


@pytest.fixture
def cache(nginx, tmp_path, stack):
    return OneCache(tmp_path / "a", stack)


def zones(config):
    return dict(re.findall(r"proxy_cache_path (\S+) .*keys_zone=(\S+)", config.text))


def versions_of_lua(cache):
    return {path.parent for path in (cache.nginx.folder / "lua").rglob("*.lua")}


def test_a_thousand_hosts_need_no_more_servers_zones_or_maps_than_three(cache):
    kinds = [
        {"cors": ["https://page.example"], "cookies": "ignore", "default_ttl": 60},
        {"auth": "secure_link", "secret": "open sesame"},
        {"auth": "auth_request", "auth_url": f"http://{cache.origin.address}/authorise"},
    ]
    tenants = [cache.tenant(f"h{number}.example", **kinds[number % 3]) for number in range(1000)]
    few, many = (cache.config(tenants=some).text for some in (tenants[:3], tenants))
    for directive in ("server {", "location ", "keys_zone=", "map "):
        assert many.count(directive) == few.count(directive)
    cache.apply(tenants=tenants)
    asked = [(999, "/x"), (997, "/x"), (998, "/x"), (998, "/x?ticket=good")]
    statuses = [cache.get(target, {"Host": f"h{number}.example"}).status for number, target in asked]
    assert statuses == [200, 403, 403, 200]


def test_no_tenant_or_server_renames_or_resizes_anothers_zone(cache):
    leased = [cache.tenant(f"h{number}.example", has_lease=True) for number in range(40)]
    mate = Server(name="a0", site="a", address="127.0.0.1:9")
    before = zones(cache.config(tenants=[cache.tenant(), leased[0]], capacity=1e11))
    after = zones(cache.config(tenants=[*leased[::-1], cache.tenant()], servers=[mate, cache.server], capacity=5e10))
    assert len(before) == 4
    assert before.items() < after.items()


def test_a_change_of_capacity_that_resizes_the_zones_keeps_the_copies(cache):
    cache.origin.files["/kept"] = File(headers=AN_HOUR)
    assert zones(cache.config(capacity=1e8)) != zones(cache.config(capacity=1e10))
    for capacity in (1e8, 1e10, 1e8):
        cache.apply(capacity=capacity)
        assert cache.get("/kept").status == 200
    assert len(cache.origin.asked) == 1


def test_the_last_good_configuration_keeps_its_lua(cache, monkeypatch):
    cache.apply()
    [good], folder = versions_of_lua(cache), cache.nginx.folder
    mark, upgraded = cache.nginx.mark(), lua_files._sources() | {"request.lua": b"error('broken')"}
    monkeypatch.setattr(lua_files, "_sources", lambda: upgraded)
    prepare_folder(folder)
    text = (folder / "nginx.conf").read_text().replace(good.parent.name, lua_files.lua_folder().removeprefix("lua/"))
    cache.nginx.stop()
    with pytest.raises(RefusedError):
        cache.nginx.apply(Config(text.replace(mark, "new"), "new"))
    until(lambda: cache.nginx.mark() == mark)
    assert cache.get("/x").body == body_of("/x", LENGTH)
    assert stat.S_IMODE((folder / "nginx.conf").stat().st_mode) == 0o600


def test_the_lua_of_an_earlier_release_goes_once_nginx_has_left_it(cache):
    folder = cache.nginx.folder
    for old in ("lua/cachewright", "lua/0123456789ab/cachewright"):
        (folder / old).mkdir(parents=True)
        (folder / old / "steps.lua").touch()
    (folder / "nginx.conf").write_text('lua_package_path "${prefix}lua/?.lua;;";')
    prepare_folder(folder)
    current = folder / lua_files.lua_folder() / "cachewright"
    assert versions_of_lua(cache) == {current, folder / "lua/cachewright"}
    cache.apply()
    assert versions_of_lua(cache) == {current}


def test_without_lua_a_rule_that_cant_be_enforced_is_refused(nginx, tmp_path, stack):
    with pytest.raises(CachewrightError, match=r"sets a query with a minus, which needs Lua.*apt install"):
        OneCache(tmp_path, stack, has_lua=False).config(naming=Naming(without=["utm"]))


@pytest.mark.parametrize(
    ("has_lua", "columns", "reason"),
    [
        (False, {"auth": "hmac_token", "secret": "ab"}, "auth = hmac_token needs Lua.*apt install libnginx"),
        (False, {"origin_path": "/films"}, "a path in origin needs Lua"),
        (True, {"auth": "hmac_token", "secret": "ab"}, "needs OpenSSL.*apt install lua-luaossl"),
    ],
)
def test_a_host_that_cant_be_enforced_is_closed_and_not_left_open(nginx, tmp_path, stack, has_lua, columns, reason):
    cache = OneCache(tmp_path, stack, has_lua)
    cache.build = cache.build._replace(has_openssl=False)
    cache.origin.headers[""] = AN_HOUR
    cache.apply()
    assert cache.get("/x").status == 200
    tenants = [cache.tenant(**columns), cache.tenant("other.example")]
    [refusal] = cache.config(tenants=tenants).refusals
    assert re.search(f"{HOST}.*{reason}", refusal)
    cache.apply(tenants=tenants)
    assert (cache.get("/x").status, cache.get("/x", {"Host": "other.example"}).status) == (403, 200)


class SlowParent(Handler):
    """Says to ask again as an earlier release does: by a position, which here is the asker's own."""

    def do_GET(self):
        if self.headers["X-Cachewright-Route"] == "quick":
            self.answer(425, {"X-Cachewright-Again": "0"}, b"")
        else:
            self.answer(200, AN_HOUR, b"from the parent")


@pytest.mark.parametrize("has_lua", [True, False])
def test_a_slow_parent_is_asked_again_whatever_its_position(nginx, tmp_path, stack, has_lua):
    cache, parent = OneCache(tmp_path, stack, has_lua), stack.enter_context(Origin(None, SlowParent))
    cache.apply(servers=[cache.server, Server(name="p", site="p", address=parent.address)], parents=["p"])
    assert (cache.get("/x").body, cache.origin.asked) == (b"from the parent", [])


def test_a_failure_is_logged_with_its_reason_and_nothing_of_the_viewer(cache):
    dead = Server(name="p", site="p", address=f"127.0.0.1:{free_ports(1)[0]}")
    cache.apply(servers=[cache.server, dead], parents=["p"])
    assert cache.get("/x?token=mine").status == 200
    [line] = [line for line in (cache.nginx.folder / "logs/error.log").read_text().splitlines() if "passed" in line]
    assert re.fullmatch(r"[\d/ :]+\[error] \d+: parents was passed over: no answer, 502(, 502)?, request: \w{32}", line)
