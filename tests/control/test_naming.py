"""A URL has the same name, and a pattern the same meaning, to the planner, the controller and nginx."""

import base64
import hashlib
from contextlib import ExitStack

import polars as pl
import pytest
from live_system import HOST, running, until
from one_cache import OneCache

from cachewright.control.node.nginx.runtime import runtime_text
from cachewright.control.node.storage.cache_files import cache_files
from cachewright.control.protocol.orders import Purge
from cachewright.errors import InputError
from cachewright.formats.logs.urls import UrlRule, items_by_key
from cachewright.model.naming import Naming, TitleKeys, plain_spelling, title_of, url_of
from cachewright.model.patterns import compiled
from cachewright.model.tenant import Host

PATHS = ["/vod/12/a.ts", "/vod/ab/c.ts", "/vod/:]/d.ts", "/VOD/7/e.ts", "/vod/a-b/1", "/vod/d]/x"]
SHARED, NEEDS_LUA, AMBIGUOUS = "shared", "shared only with Lua", "never shared"
SHARED_WITH_LUA, AMBIGUOUS_WITH_LUA = "named otherwise without Lua", "taken for its name without Lua"
SECRET = "open sesame"
SIGNATURE = "md5={}&expires=4000000000".format(
    base64.urlsafe_b64encode(hashlib.md5(f"4000000000/a {SECRET}".encode()).digest()).decode().rstrip("=")
)
# The host's auth, the rule, and under them each target with its name and whether a cache may keep it by that.
NAMES = [
    (
        "public",
        Naming(),
        [
            ("/a", "/a", SHARED),
            ("/a?", "/a", SHARED),
            ("/a?y=2&x=1&&md5=3", "/a?y=2&x=1&&md5=3", SHARED),
            ("/a??b", "/a??b", SHARED),
            ("/A%7e/../b", "/A%7e/../b", SHARED),
        ],
    ),
    ("public", Naming(query="drop"), [("/a?v=1", "/a", SHARED), ("/b?", "/b", SHARED)]),
    (
        "public",
        Naming(query=("v", "lang", "v.x")),
        [
            ("/a?v=1&token=9&lang=de", "/a?lang=de&v=1", SHARED),
            ("/a?vv=1&xv=2&=v", "/a", SHARED),
            ("/a?t=%76%3D7&v=3", "/a?v=3", SHARED),
            *((f"/a?{other}=7&v=2", "/a?v=2", AMBIGUOUS) for other in ("%76", "V", "v[]", "+v", "t=1;v", "v_x")),
            ("/a?t=#&v=2", "/a?v=2", AMBIGUOUS),
            ("/a?lang&v=a=b&&", "/a?lang&v=a=b", SHARED),
            ("/a?v=1&v.x=2", "/a?v.x=2&v=1", SHARED),
            ("/a?v.x=2&v", "/a?v&v.x=2", NEEDS_LUA),
            ("/a?v=2&v=1", "/a?v=1&v=2", AMBIGUOUS),
        ],
    ),
    (
        "public",
        Naming(strip="/tok=[^/]+"),
        [
            ("/tok=1/a?q=/tok=2", "/a?q=/tok=2", SHARED),
            ("/tok=1/b/tok=2/c", "/b/c", NEEDS_LUA),
            ("/tok=1/tok=2/d", "/d", NEEDS_LUA),
            ("/tok=..%2fe/a", "/a", AMBIGUOUS),
            ("/tok=1/../a", "/../a", AMBIGUOUS),
            ("/tok=1#/a", "/a", AMBIGUOUS),
            ("/tok=%252f/a", "/a", AMBIGUOUS),
        ],
    ),
    ("public", Naming(strip="^/[^/]+"), [("/token/a/b", "/a/b", SHARED), ("/./a/b", "/a/b", AMBIGUOUS)]),
    ("public", Naming(strip="^/t/"), [("/t/.other/a", ".other/a", AMBIGUOUS)]),
    ("public", Naming(strip=r"\b-[[:digit:]]"), [("/a-1/b", "/a/b", SHARED), ("/c-1-2/-3", "/c/-3", NEEDS_LUA)]),
    ("public", Naming(strip="(;s=[0-9]+)?"), [("/a", "/a", SHARED), ("/b;s=1/c;s=2", "/b/c", NEEDS_LUA)]),
    ("public", Naming(strip="x*?"), [("/axb", "/axb", NEEDS_LUA)]),
    (
        "secure_link",
        Naming(),
        [
            (f"/a?{SIGNATURE}", "/a", SHARED),
            (f"/a?v=2&{SIGNATURE}&xmd5=1", "/a?v=2&xmd5=1", SHARED),
            (f"/a?{SIGNATURE}&md5=other&v=3", "/a?v=3", NEEDS_LUA),
            (f"/a?{SIGNATURE}&v=4&expires", "/a?v=4", NEEDS_LUA),
            (f"/a?{SIGNATURE}&md5=;v=6", "/a", AMBIGUOUS),
        ],
    ),
    ("public", Naming(), [("/a?CMCD=br%3D1", "/a", SHARED_WITH_LUA), ("/a?x&CMCD=1&y", "/a?x&y", SHARED_WITH_LUA)]),
    ("public", Naming(query=("CMCD",)), [("/a?CMCD=1&x", "/a?CMCD=1", SHARED)]),
    (
        "public",
        Naming(query="drop"),
        [
            ("/a?t=1&_HLS_part=2&_HLS_msn=9", "/a?_HLS_msn=9&_HLS_part=2", NEEDS_LUA),
            ("/a?t=;_HLS_skip=YES", "/a", AMBIGUOUS_WITH_LUA),
            ("/a?%5FHLS_skip=YES", "/a", AMBIGUOUS_WITH_LUA),
        ],
    ),
    ("public", Naming(query=("v",)), [("/a?v=1&_HLS_msn=9", "/a?_HLS_msn=9&v=1", NEEDS_LUA)]),
    ("secure_link", Naming(query=("v",)), [(f"/a?{SIGNATURE}&v=5", "/a?v=5", SHARED)]),
]


@pytest.fixture(scope="module", params=["lua", "no-lua"])
def cache(nginx, tmp_path_factory, request):
    with ExitStack() as stack:
        yield OneCache(tmp_path_factory.mktemp("names"), stack, has_lua=request.param == "lua")


@pytest.mark.parametrize(("auth", "naming", "cases"), NAMES)
def test_names_in_python_and_polars(auth, naming, cases):
    host = Host(name=HOST, origin="127.0.0.1:80", auth=auth)
    targets, names = [case[0] for case in cases], [HOST + case[1] for case in cases]
    assert [url_of(host, target, naming) for target in targets] == names
    rule = UrlRule(naming.query, naming.strip, host.scheme)
    assert rule.from_log(pl.DataFrame({"host": HOST, "url": targets}))["url"].to_list() == names


@pytest.mark.parametrize(("auth", "naming", "cases"), NAMES)
def test_names_in_nginx(cache, auth, naming, cases):
    cache.origin.headers[""] = {"Cache-Control": "max-age=3600"}
    cache.apply(naming=naming, tenants=[cache.tenant(auth=auth, secret=SECRET)])
    for target, name, sharing in cases:
        if sharing in (SHARED_WITH_LUA, AMBIGUOUS_WITH_LUA) and not cache.build.has_lua:
            continue
        logged = cache.get(target).logged
        assert logged["status"] == "200"
        if sharing in (SHARED, SHARED_WITH_LUA) or (sharing == NEEDS_LUA and cache.build.has_lua):
            assert (logged["bypass"], logged["url"]) == ("", name)
            until(lambda: HOST + name in [file.key for file in cache_files(cache.nginx.folder / "reactive")])  # noqa: B023
        else:
            assert (logged["bypass"], logged["cache_status"]) == ("ambiguous", ""), target


@pytest.mark.parametrize(
    ("spelled", "plain"),
    [
        ("/a%7Eb%2c%c3%a9%20", "/a~b,%C3%A9%20"),
        ("//a/./b/../c//", "/a/c/"),
        ("/a/c/%2e%2E/../b/.", "/b/"),
        ("/a%3Fb%25?x=%41|?", "/a%3Fb%25?x=A%7C?"),
    ],
)
def test_python_and_lua_spell_a_name_plainly_alike(nginx, tmp_path, stack, spelled, plain):
    assert plain_spelling(HOST + spelled) == HOST + plain
    cache = OneCache(tmp_path, stack)
    cache.origin.headers[""] = {"Cache-Control": "max-age=3600"}
    cache.apply()
    text = runtime_text([], [Purge(titles=[HOST + plain])], Purge(), is_drained=False)
    assert cache.nginx.ask("/runtime", text.encode()) == "taken"
    for target, fetches in ((spelled, 2), ("/other%7e", 1)):
        cache.origin.asked.clear()
        assert [cache.get(target).status for _ in range(2)] == [200, 200]
        assert len(cache.origin.asked) == fetches


@pytest.mark.parametrize(
    "key",
    [
        "^/vod/([[:digit:]]+)/",
        "^/vod/([^[:alpha:]/]+)/",
        "^/vod/([[:punct:][:lower:]]{2,3}?)/",
        r"(?i)^/vod/(?P<title>\w+)/(?<file>.)\.ts\z",
        r"^/vod/([]d]+|a\-b)",
        r"\bvod/\d",
    ],
)
def test_python_and_polars_agree(key):
    urls = [HOST + path for path in PATHS]
    by_polars = items_by_key(pl.Series(urls), TitleKeys(key)).to_list()
    assert any(by_polars)
    assert [title_of(url, TitleKeys(key)) for url in urls] == [
        item or url for item, url in zip(by_polars, urls, strict=True)
    ]


@pytest.mark.parametrize(
    "key",
    [
        "[a-z&&[^x]]",
        r"\pL+",
        "a++",
        "a{1, 2}",
        r"\<vod",
        r"\b{start}a",
        "(?U)a+",
        "[:digit:]",
        "[[:^digit:]]",
        r"\u0041",
    ],
)
def test_what_they_would_read_differently_is_refused(key):
    with pytest.raises(InputError, match="can't be given to nginx"):
        compiled("key", key)


def test_nginx_agrees_too(nginx, tmp_path):
    with running(tmp_path, key="^/vod/([[:digit:]]+)/") as system:
        system.pin("a", ["/vod/12/a.ts"])
        assert system.served_from("a", "/vod/12/a.ts") == "pin-a"
