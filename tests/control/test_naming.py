"""A pattern means the same to the planner, the controller and nginx, or it is refused."""

import polars as pl
import pytest
from live_system import HOST, running

from cachewright.errors import InputError
from cachewright.formats.logs.urls import items_by_key
from cachewright.model.naming import title_of
from cachewright.model.patterns import compiled

PATHS = ["/vod/12/a.ts", "/vod/ab/c.ts", "/vod/:]/d.ts", "/VOD/7/e.ts", "/vod/a-b/1", "/vod/d]/x"]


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
    by_polars = items_by_key(pl.Series(urls), key).to_list()
    assert any(by_polars)
    assert [title_of(url, key) for url in urls] == [item or url for item, url in zip(by_polars, urls, strict=True)]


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
