import numpy as np
import polars as pl

from cachewright.model.sampling import positions, url_hashes


def url_hash(url):
    return int(url_hashes(pl.Series([url]))[0])


def mixed(value):
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        value = (value ^ value >> shift) * factor % 2**64
    return value ^ value >> 31


def test_the_hash_is_fnv_1a_mixed():
    published = {"": 0xCBF29CE484222325, "a": 0xAF63DC4C8601EC8C, "foobar": 0x85944171F73967E8}
    hashes = url_hashes(pl.Series(["é", *published, None])).tolist()
    assert hashes == [url_hash("é"), *map(mixed, published.values()), url_hash("")]


def test_like_names_are_spread_evenly():
    urls = "tv.example/film/" + pl.int_range(300_000, eager=True).cast(pl.String) + ".ts"
    hashes = url_hashes(urls)
    assert hashes[-1] == url_hash(urls[-1])
    assert np.abs(np.histogram(positions(hashes), 100, (0, 1))[0] - 3000).max() < 4 * 3000**0.5
