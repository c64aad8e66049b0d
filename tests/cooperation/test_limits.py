"""A manager whose limits bite, against sets that the test keeps."""

import io
import subprocess
import sys

import numpy as np
import pytest
from lone_managers import rates_of

from cachewright import InputError
from cachewright.control.node.cooperation.wire import encode
from cachewright.control.protocol.orders import LONGEST_MESSAGE
from cachewright.cooperation.growth import enlarged
from cachewright.cooperation.limits import Limits
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.messages import ASKED, FILE, Message
from cachewright.cooperation.numbering import Numbering, forget_each, known_rows, number

REGION = Region("abc", [[0, 1, 2], [1, 0, 1], [2, 1, 0]], [5, 6, 7])


def ids(urls):
    return np.array([(url, url) for url in urls], dtype=FILE)


def files(urls):
    return [File(url, url, "") for url in urls]


def holding(name, urls, **limits):
    manager = Manager(name, REGION, {"": 10_000}, **limits)
    assert manager.adopt_all(ids(urls), np.ones(len(urls)), "", 0).all()
    return manager


def holders(manager, urls):
    return [manager.route(file, 0).holder for file in files(urls)]


def restarted(manager):
    np.savez(saved := io.BytesIO(), **manager.state())
    return Manager.restore(np.load(io.BytesIO(saved.getvalue())))


def test_a_numbering_does_what_a_dict_does():
    rng = np.random.default_rng(0)
    pool = rng.integers(2**63, size=3000)
    numbering = Numbering.of(np.zeros(0, dtype=np.int64))
    rows = {}
    for _ in range(40):
        for key in rng.choice(pool, 300).tolist():
            numbering = numbering.grown()
            row = number(numbering, key)
            assert rows.setdefault(key, row) == row
        forget_each(numbering, np.array([rows.pop(key) for key in rng.choice(list(rows), 100, replace=False).tolist()]))
        assert known_rows(numbering, pool).tolist() == [rows[key] for key in pool.tolist() if key in rows]
        assert numbering.used == len(set(rows.values())) == len(rows)
    assert numbering.end <= numbering.used + 300


def test_a_long_array_grows_whole_and_a_read_only_one_is_left_whole():
    expected = np.arange(600_000).reshape(-1, 2)
    expected[60_000:140_000] = 0
    for is_writeable in (True, False):
        old = expected.copy()
        old.flags.writeable = is_writeable
        assert np.array_equal(enlarged(old, 400_000, 3), np.pad(expected, ((0, 100_000), (0, 1))))
    assert np.array_equal(old, expected)


def test_adopting_all_is_adopting_each():
    rng = np.random.default_rng(0)
    together, singly = (Manager("a", REGION, {"": 3000, "films": 1000}) for _ in range(2))
    for pool in ("", "films", ""):
        urls = rng.integers(2500, size=1500).tolist()
        sizes = rng.integers(1, 6, len(urls)).astype(float)
        expected = [singly.adopt(File(url, url, pool), size, 1) for url, size in zip(urls, sizes, strict=True)]
        assert together.adopt_all(ids(urls), sizes, pool, 1).tolist() == expected
        assert (together.used, together.contents().tolist()) == (singly.used, singly.contents().tolist())
    assert not all(expected)


@pytest.mark.parametrize(
    ("urls", "sizes", "said"), [([1], [1, 1], "shape"), ([1], [np.nan], "finite"), ([-1], [1], "id -1")]
)
def test_bad_files_arent_adopted(urls, sizes, said):
    with pytest.raises(InputError, match=said):
        holding("a", []).adopt_all(ids(urls), np.array(sizes), "", 0)


def test_it_forgets_the_least_requested_and_never_its_own():
    a = holding("a", range(300), most_urls=100)
    a.set_pins(ids(range(300, 500)))
    a.count(files(range(1000, 1400)), 1, repeats=np.arange(1, 401))
    a.hear([a.compose(60)], 60)
    tracked = [url for url in range(1400) if len(a._directory.known(url))]
    assert tracked == [*range(500), *range(1310, 1400)]
    assert sorted(a.contents()) == list(range(300))


def test_peers_copies_beyond_the_limit_are_found_until_they_go():
    a = holding("a", [], most_urls=50)
    b = holding("b", range(500))
    c = holding("c", range(400, 1000))
    a.hear([b.compose(60), c.compose(60)], 60)
    assert a._directory.urls.used == 50
    assert holders(a, range(1100)) == ["b"] * 500 + ["c"] * 500 + [None] * 100
    a.hear([], 61)  # It forgets the rows that those questions made.
    assert a._directory.urls.used <= 50
    b.discard(range(100, 450))
    a.hear([b.compose(120)], 120)
    assert holders(a, range(1000)) == ["b"] * 100 + [None] * 300 + ["c"] * 50 + ["b"] * 50 + ["c"] * 500
    a.hear([], 121)
    a.drop_peer("c")
    assert holders(a, range(1000)) == ["b"] * 100 + [None] * 350 + ["b"] * 50 + [None] * 500


def test_a_full_digest_keeps_the_latest_copies_and_is_seldom_wrong():
    old, new, nowhere = np.random.default_rng(0).integers(2**63, size=(3, 4000)).tolist()
    a = holding("a", [], most_urls=0, most_digested=2000)
    a.hear([holding("b", old + new[:500]).compose(60)], 60)
    assert holders(a, nowhere).count("b") < 4000 / 128 * 1.5
    assert holders(a, new[:500]).count("b") > 450
    assert holders(a, old[:500]).count("b") < 10


def test_the_most_requested_titles_keep_their_own_geography():
    a = holding("a", range(1000), most_titles=64)
    b = holding("b", [])
    c = holding("c", [])
    for minute in range(1, 20):
        b.count(files([900]), 60 * minute - 1, repeats=9)
        c.count(files(range(500, 900)), 60 * minute - 1)
        a.hear([each.compose(60 * minute) for each in (a, b, c)], 60 * minute)
        assert a._directory.titles.used <= 64 + 5
    snapshot = a.snapshot(1200).gained
    assert snapshot[0].tolist() == (900, 900)
    assert np.count_nonzero(snapshot["title"] == snapshot["url"]) <= 64
    assert rates_of(a, [900], 1200)["b"] > rates_of(a, [900], 1200)["c"]


@pytest.mark.parametrize("restarts", [False, True])
def test_too_many_changes_call_for_a_snapshot_of_the_most_requested(restarts):
    a = holding("a", [])
    b = holding("b", range(300), most_listed=100)
    b.discard(range(120))
    b.count(files(range(200, 300)), 1, repeats=np.arange(1, 101))
    b = restarted(b) if restarts else b
    news = b.compose(60)
    b.hear([], 60)
    assert (len(news.gained), news.counts["url"].tolist()) == (0, list(range(250, 300)))
    assert b.take_evicted().tolist() == list(range(120))
    assert a.hear([news], 60) == {"b"}
    a.hear([b.snapshot(61)], 61)
    assert holders(a, range(300)) == [None] * 200 + ["b"] * 100
    b.discard([299])
    assert (a.hear([b.compose(120)], 120), holders(a, [298, 299])) == (set(), ["b", None])


def test_the_longest_messages_fit():
    limits = Limits()
    for counts, listed in ((limits.counts, limits.listed), (0, limits.listed + limits.pins)):
        message = Message("a", 1, 0, False, {}, np.zeros(counts, ASKED), np.zeros(listed, FILE), np.zeros(0, np.int64))
        assert len(encode(message)) < 0.9 * LONGEST_MESSAGE


def test_no_kernel_compiles_after_the_warm_up(tmp_path):
    script = """
import gc, pathlib, sys
import numba
from benchmarks import many_peers
from cachewright.control.node.cooperation import saved_state, wire
from cachewright.cooperation import manager, warming

def compiled():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.__name__, str(kinds)) for each in kernels for kinds in each.signatures}

warming.warm_up()
before = compiled()
files = many_peers.SyntheticFiles(2000, 2)
region = manager.Region("ab", [[0, 1], [1, 0]], [3, 3])
limits = {"most_urls": 100, "most_titles": 100, "most_listed": 500}
a, b = (manager.Manager(name, region, {"": 2000}, **limits) for name in "ab")
for each in (a, b):
    many_peers.adopt(many_peers.Steps(), each, files)
    each.set_pins(files[many_peers.np.arange(3000, 3100)])
    many_peers.miss(each, files, many_peers.np.arange(1000, 2500), 1.0)
    each.discard(each.contents()[::3])
rng = many_peers.np.random.default_rng(0)
many_peers.hear_snapshot(a, files, "b", 60.0, rng)
a.hear([many_peers.news_of(a, files, "b", 2, 60.0, rng)], 60.0)
a.hear([wire.decode("b", wire.encode(message))[0] for message in (b.compose(61.0), b.snapshot(61.0))], 61.0)
a.set_region(manager.Region("ac", [[0, 1], [1, 0]], [3, 3]))
a.set_capacity({"": 10, "films": 5}, 62)
saved_state.save_manager(a, pathlib.Path(sys.argv[1]))
saved_state.load_manager(pathlib.Path(sys.argv[1]), "a").take_evicted()
assert before and compiled() == before, compiled() - before
"""
    root = __file__.rpartition("tests")[0]
    subprocess.run([sys.executable, "-c", script, tmp_path / "manager.npz"], check=True, cwd=root)
