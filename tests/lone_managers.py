"""Looking inside a manager that stands alone."""

import numpy as np

from cachewright.cooperation.decisions import fresh_copy
from cachewright.cooperation.rates import Unheard, expect
from cachewright.model.arrays import NONE


def holds(manager, url, now):
    """Whether it has a fresh copy. One that has expired is evicted, as nginx would pass it over."""
    manager._directory.make_room()
    rows = manager._directory.known([url])
    return any(fresh_copy(manager._board, manager._holdings, manager._me, row, float(now)) != NONE for row in rows)


def rates_of(manager, urls, now):
    """Each member's requests per second for these URLs, as far as the messages have told."""
    total, each = np.zeros((2, len(manager._members.names)))
    for row in manager._directory.known(urls):
        expect(manager._board.rates, row, float(now), Unheard(0, 0.0, float(now)), 0.0, each)
        total += each
    return {name: total[number] for name, number in manager._members.numbers.items()}
