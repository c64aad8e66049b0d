"""What live managers know of their own and their peers' pins."""

import numpy as np
import pytest

from cachewright.control.node.cooperation.saved_state import load_manager, save_manager
from cachewright.control.node.cooperation.wire import decode, encode
from cachewright.cooperation.board import Board
from cachewright.cooperation.bulk import mark_each
from cachewright.cooperation.exchange import exchange
from cachewright.cooperation.holdings import Holdings, count_request
from cachewright.cooperation.manager import File, Manager, Region
from cachewright.cooperation.messages import FILE
from cachewright.cooperation.values import NOBODY, TRUSTING, survey, value_at

REGION = Region("abc", np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]]), np.array([5, 6, 7]))


def ids(*urls):
    return np.array([(url, url) for url in urls], dtype=FILE)


def three(**limits):
    return [Manager(name, REGION, {"": 5}, **limits) for name in "abc"]


def sync(managers, now):
    messages = [decode(manager.name, encode(manager.compose(now)))[0] for manager in managers]
    return [manager.hear(messages, now) for manager in managers]


def value(board, holdings, me, row):
    survey(board, holdings, me, row, 61.0, NOBODY, TRUSTING)
    return value_at(board, me)


def is_wanted(manager, url):
    """Whether it would keep a copy for c's client, which is no use if b or c has the file pinned."""
    is_kept = manager.admit(File(url, url, ""), 1, 1000, asker="c")
    manager.discard([url])
    return is_kept


def asked_for_at_c(managers, *urls):
    managers[2].count([File(url, url, "") for url in urls], 1)
    sync(managers, 60)


def test_a_pinned_file_is_valued_as_on_the_replays_board():
    managers = three()
    board = Board.empty(REGION.between, REGION.to_origin, 1, 4, 4)
    board.rates.urls["title"] = range(4)
    holdings = Holdings.empty(3, 1)
    for number, manager in enumerate(managers):  # URL 3 is pinned nowhere.
        manager.set_pins(ids(number))
        mark_each(board.pinned, np.array([number]), np.array([number]), True)
        for url in range(4):
            manager.count_miss(File(url, url, ""), 4.0 * number + url)
            count_request(holdings, number, url, 1.0, 4.0 * number + url)
    sync(managers, 60)
    exchange(board, holdings, 60.0, np.zeros(4))
    for me, manager in enumerate(managers):
        live = [value(manager._board, manager._holdings, me, row) for row in manager._directory.known(range(4))]
        assert live == pytest.approx([value(board, holdings, me, url) for url in range(4)], rel=1e-9)
        assert 0 == live[me] < sorted(live)[1] <= sorted(live)[2] < live[3]


def test_pins_travel_when_they_change_and_go_with_their_peer(tmp_path):
    a, b, c = three()
    asked_for_at_c([a, b, c], 1, 2, 3)
    b.set_pins(ids(1, 2))
    sync([a, b], 120)
    assert [is_wanted(a, url) for url in (1, 2, 3)] == [False, False, True]
    b.set_pins(ids(2, 3))
    save_manager(b, tmp_path / "manager.npz")
    b = load_manager(tmp_path / "manager.npz", "b")
    news = b.compose(180)
    a.hear([news], 180)
    assert (news.pinned.tolist(), news.unpinned.tolist(), len(b.compose(240).pinned)) == ([(3, 3)], [1], 0)
    assert [is_wanted(a, url) for url in (1, 2, 3)] == [True, False, False]
    a.drop_peer("b")
    assert [is_wanted(a, url) for url in (1, 2, 3)] == [True, True, True]
    a.hear([b.snapshot(250)], 250)
    assert [is_wanted(a, url) for url in (1, 2, 3)] == [True, False, False]


def test_too_many_pins_call_for_a_snapshot():
    a, b, _ = managers = three(most_listed=10)
    asked_for_at_c(managers, 17)
    b.set_pins(ids(*range(20)))
    assert sync(managers, 120) == [{"b"}, set(), {"b"}]
    a.hear([snapshot := b.snapshot(121)], 121)
    assert (len(snapshot.pinned), is_wanted(a, 17)) == (5, False)


def test_a_peers_pin_outlasts_urls_that_are_asked_for_more():
    a, b, c = managers = three(most_urls=20)
    b.set_pins(ids(1))
    asked_for_at_c(managers, 1)
    c.count([File(url, url, "") for url in range(100, 200)], 61, repeats=5)
    sync(managers, 120)
    assert (len(a._directory.known(range(200))), is_wanted(a, 1)) == (18, False)
