"""One manager, or a few, on cases small enough to work out."""

import numpy as np
import pytest
from lone_managers import holds, rates_of

from cachewright import InputError
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.model.tenant import SHARED

X, Y = File(1, 1, SHARED), File(2, 2, SHARED)


def line(count, capacity=10, **options):
    """Managers one apart, with the origin 5 beyond the last."""
    place = np.arange(count)
    region = Region([f"m{number}" for number in place], abs(place - place[:, None]), 4 + count - place)
    space = capacity if isinstance(capacity, dict) else {SHARED: capacity}
    return [Manager(name, region, space, **options) for name in region.members]


def sync(managers, now):
    messages = [manager.compose(now) for manager in managers]
    return [manager.hear(messages, now) for manager in managers]


def fetch(manager, file, now, size=1):
    manager.count([file], now)
    return manager.admit(file, size, now)


def files(urls):
    return [File(url, url, SHARED) for url in urls]


def test_nothing_is_known_before_a_sync():
    a, b = managers = line(2)
    assert fetch(b, X, 1)
    assert a.route(X, 2).holder is None
    sync(managers, 60)
    b.discard([X.url])
    assert (a.route(X, 61).holder, holds(b, X.url, 61), b.used) == ("m1", False, {SHARED: 0})
    sync(managers, 120)
    assert a.route(X, 121).holder is None


def test_a_popular_file_isnt_evicted_for_a_rare_one_even_if_its_hits_come_late():
    (manager,) = line(1, capacity=1)
    fetch(manager, X, 1)
    sync([manager], 60)
    manager.count([X] * 20, np.linspace(50, 2, 20))
    assert not fetch(manager, Y, 61)
    manager.count([Y] * 200, 62)
    assert (fetch(manager, Y, 62), manager.take_evicted().tolist()) == (True, [X.url])
    assert manager.take_evicted().tolist() == []


def test_a_missed_message_is_noticed_and_a_snapshot_mends_it():
    a, b = line(2)
    fetch(b, X, 1)
    first = b.compose(60)
    fetch(b, Y, 61)
    assert a.hear([b.compose(120)], 120) == {"m1"}
    assert a.route(X, 121).holder is None
    assert a.hear([b.snapshot(130)], 180) == set()
    assert a.route(X, 181).holder == "m1"
    b.discard([X.url])
    a.hear([b.compose(240), first], 240)  # The old one is passed over.
    assert (a.route(X, 241).holder, a.route(Y, 241).holder) == (None, "m1")


def test_a_dropped_peer_neither_serves_nor_relays():
    a, b, c = managers = line(3)
    a.set_capacity({SHARED: 0}, 0)
    fetch(c, X, 1)
    sync(managers, 60)
    a.count([X], 61)
    assert a.route(X, 61) == ("m2", b.name)
    a.drop_peer("m1")
    a.drop_peer("m2")
    assert a.route(X, 61) == (None, None)


def test_a_manager_joins_and_distances_change():
    (old,), (*_, new) = line(1), line(70)
    fetch(old, X, 1)
    fetch(new, Y, 1)
    between = np.ones((70, 70)) - np.eye(70)
    names = [f"m{number}" for number in range(70)]
    old.set_region(Region(names, between, np.full(70, 5)))
    sync([old, new], 60)
    assert (holds(old, X.url, 61), old.route(Y, 61).holder, new.route(X, 61).holder) == (True, "m69", None)
    old.set_region(Region(names, 9 * between, np.full(70, 5)))
    assert old.route(Y, 61).holder is None


def test_a_smaller_capacity_evicts_and_each_pool_keeps_its_own():
    (manager,) = line(1, capacity={"even": 3, "odd": 2})
    for url in range(12):
        fetch(manager, File(url, url, "odd" if url % 2 else "even"), url)
    assert manager.used == {"even": 3, "odd": 2}
    manager.take_evicted()
    manager.set_capacity({"even": 1, "odd": 2}, 20)
    assert (manager.used, (manager.take_evicted() % 2).tolist()) == ({"even": 1, "odd": 2}, [0, 0])


def test_one_off_urls_dont_grow_it():
    a, b = managers = line(2, most_urls=1000)
    fetch(b, X, 1)
    sizes = []
    for minute in range(1, 60):
        a.count(files(range(1000 * minute, 1000 * minute + 500)), 60 * minute - 1)
        sync(managers, 60 * minute)
        sizes.append(sum(array.nbytes for array in a.state().values()))
    assert (a._directory.urls.used <= 1000, sizes[-1], a.route(X, 3600).holder) == (True, sizes[10], "m1")


@pytest.mark.parametrize(("life", "local"), [(600, True), (600, False), (20_000, False)])
def test_it_learns_how_long_demand_lasts_and_where_it_stays(life, local):
    """Each URL gets about ten requests, at a rate that falls by e in each `life`."""
    rng, managers, step = np.random.default_rng(0), line(2), life / 10
    url = np.repeat(np.arange(6000), rng.poisson(10, 6000))
    time = url * life / 100 + rng.exponential(life, len(url))
    site = url % 2 if local else rng.integers(2, size=len(url))
    for end in step * np.arange(1, 601):
        for number, manager in enumerate(managers):
            now = (site == number) & (end - step <= time) & (time < end)
            manager.count(files(url[now]), time[now])
        sync(managers, end)

    def rates(urls):
        return np.array(list(rates_of(managers[0], urls, end).values()))

    young, old = np.arange(5850, 5950, 2), np.arange(5000, 5400, 2)
    assert rates(young).sum() == pytest.approx((10 / life * np.exp((young - 6000) / 100)).sum(), rel=0.3)
    assert rates(old).sum() < 0.1 * rates(young).sum()
    assert rates(young)[0] / rates(young).sum() == pytest.approx(1 if local else 0.5, abs=0.06)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda a, message: Manager("a", Region(["a"], [[0]], [1, 1]), {}), "to_origin has shape"),
        (lambda a, message: Manager("a", Region(["b"], [[0]], [1]), {}), "members must be a and its peers"),
        (lambda a, message: a.count([X._replace(url=-4)], 0), "id -4"),
        (lambda a, message: a.count([X], np.nan), "finite"),
        (lambda a, message: a.route(File(1, 1, "films"), 0), "no 'films'"),
        (lambda a, message: a.admit(X, -1, 0), "size -1"),
        (lambda a, message: a.admit(X, 1, 0, asker="m2"), "no 'm2' among 'm0', 'm1'"),
        (lambda a, message: a.set_capacity({SHARED: -1}, 0), "capacity holds -1"),
        (lambda a, message: a.hear([message._replace(prices={SHARED: np.nan})], 0), "prices in m1's"),
        (lambda a, message: Manager.restore({}), "missing, or of another version"),
    ],
)
def test_bad_input(call, said):
    a, b = line(2)
    with pytest.raises(InputError, match=said):
        call(a, b.compose(60))
