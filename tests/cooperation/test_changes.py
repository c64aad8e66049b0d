"""A manager whose members and pools change, against one that is left alone."""

import io

import numpy as np
import pytest
from lone_managers import holds, rates_of

from cachewright.cooperation.manager import File, Manager, Region

PLACE = {"a": 0, "b": 1, "c": 3, "d": 2, "e": 7} | {f"x{number}": 9 for number in range(70)}
SPACE = {"films": 20, "": 30}
URLS = range(200)


def region(names):
    """On a line, with the origin 5 beyond its start."""
    place = np.array([PLACE[name] for name in names])
    return Region(list(names), abs(place - place[:, None]), place + 5)


def file(url):
    return File(url, url // 4, "films" if url % 3 else "")


def play(managers, minutes, after_each=lambda minute: None):
    """Returns every decision."""
    decisions = []
    for minute in minutes:
        rng = np.random.default_rng(minute)
        for now in 60 * minute + np.sort(60 * rng.random(100)):
            manager, asked = managers[rng.choice(sorted(managers))], file(int(200 * rng.random() ** 2))
            manager.count_miss(asked, now)
            route = manager.route(asked, now)
            decisions.append((route, manager.admit(asked, 1, now, source=route.holder), *manager.take_evicted()))
        messages = [manager.compose(60 * minute + 60) for manager in managers.values()]
        for manager in managers.values():
            manager.hear(messages, 60 * minute + 60)
        after_each(minute)
    return decisions


def trained(names="abc"):
    managers = {name: Manager(name, region(names), SPACE) for name in names}
    play(managers, range(10))
    return managers


def restarted(manager):
    np.savez(saved := io.BytesIO(), **manager.state())
    return Manager.restore(np.load(io.BytesIO(saved.getvalue())))


@pytest.mark.parametrize("restarts", [False, True])
def test_reordering_and_pools_that_come_and_go_change_no_decision(restarts):
    def change(minute):
        for name in "ab":
            managers[name] = restarted(managers[name]) if restarts else managers[name]
            managers[name].set_region(region(["cba", "bac"][minute % 2]))
            managers[name].set_capacity({f"{name}{minute}": 5} | dict(reversed(SPACE.items())), 60 * minute + 60)

    managers = trained()
    assert play(managers, range(10, 20), change) == play(trained(), range(10, 20))


@pytest.mark.parametrize("names", ["dabc", "ca", "eca", [*list(PLACE)[5:], "c", "a"]], ids=len)
def test_members_come_and_go_and_the_others_rates_and_copies_stay(names):
    changed, untouched = trained()["a"], trained()["a"]
    changed.set_region(region(names))
    for url in URLS:
        before = rates_of(untouched, [url], 700)
        after = rates_of(changed, [url], 700)
        assert [after["a"], after["c"]] == [before["a"], before["c"]]
        holder = untouched.route(file(url), 700).holder
        assert changed.route(file(url), 700).holder in ([holder] if holder in (*names, None) else ["c", None])
    assert changed.contents().tolist() == untouched.contents().tolist() != []


def test_a_copy_is_worth_nothing_to_a_member_that_has_left():
    a, b = (Manager(name, region("ab"), SPACE) for name in "ab")
    b.count([file(1), file(2)], 1, repeats=50)
    a.hear([b.compose(60)], 60)
    assert a.admit(file(1), 1, 61)
    a.set_region(region("a"))
    assert not a.admit(file(2), 1, 61)
    a.set_region(region("ab"))  # As when a change is undone.
    assert a.admit(file(2), 1, 61)


def test_managers_with_other_members_and_pools_cooperate_in_what_they_share():
    a = Manager("a", region("ba"), {"": 5})
    b = Manager("b", region("abd"), {"films": 5, "": 5})
    d = Manager("d", region("abd"), {"films": 5, "": 5})
    b.adopt(File(1, 1, "films"), 1, 0)
    d.adopt(File(2, 2, "films"), 1, 0)
    a.hear([b.compose(60), d.compose(60)], 60)
    assert [a.route(File(url, url, ""), 61).holder for url in (1, 2)] == ["b", None]
    a.count_miss(File(1, 1, ""), 61)
    assert (a.admit(File(1, 1, ""), 1, 61, source="b"), a.used) == (True, {"": 1})


def test_a_copy_follows_its_file_into_another_pool_and_no_peer_notices():
    a = Manager("a", region("ab"), SPACE)
    a.adopt(File(1, 1, ""), 7, 0, expires=500)
    a.compose(60)
    assert a.adopt(File(1, 1, "films"), 7, 61)
    news = a.compose(120)
    assert (a.used, len(a.take_evicted()), len(news.gained), len(news.lost)) == ({"films": 7, "": 0}, 0, 0, 0)
    assert (holds(a, 1, 499), holds(a, 1, 500)) == (True, False)
