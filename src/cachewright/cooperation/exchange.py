"""One round of messages among managers that share a board, as in a replay, and what it would have put on the wire."""

import math
from typing import NamedTuple

from cachewright.cooperation.board import Board
from cachewright.cooperation.eviction import review_price
from cachewright.cooperation.holdings import Holdings, clear_news, find_copy
from cachewright.cooperation.learning import hear
from cachewright.model.arrays import NONE, Floats
from cachewright.model.compiled import inner_kernel
from cachewright.model.marks import flip, is_marked

_HEADER_BYTES = 32
_PRICE_BYTES = 8
_COUNT_BYTES = 36
_GAINED_BYTES = 20
_LOST_BYTES = 8


class Said(NamedTuple):
    """What was broadcast."""

    messages: float
    counts: float
    gained: float
    lost: float

    def length(self, pools: int, false_positives: float = 0.0) -> float:
        """Return its bytes. With `false_positives`, the copies gained and lost are sent as Bloom filters."""
        changes = self.gained * _GAINED_BYTES + self.lost * _LOST_BYTES
        if false_positives:
            changes = (self.gained + self.lost) * -math.log(false_positives) / math.log(2) ** 2 / 8
        return self.messages * (_HEADER_BYTES + pools * _PRICE_BYTES) + self.counts * _COUNT_BYTES + changes


_MESSAGES, _COUNTS, _GAINED, _LOST = range(len(Said._fields))


@inner_kernel
def announce_changes(board: Board, holdings: Holdings) -> None:
    """Put the copies gained and lost on the board. Of the `changes`, those that were since undone are left out."""
    net = 0
    for row in range(holdings.tally[0]["changes"]):
        manager, url = holdings.changes[row]["manager"], holdings.changes[row]["url"]
        if is_marked(board.listed, url, manager) != (find_copy(holdings, manager, url) != NONE):
            flip(board.listed, url, manager)
            holdings.changes[net] = holdings.changes[row]
            net += 1
    holdings.tally[0]["changes"] = net


@inner_kernel
def exchange(board: Board, holdings: Holdings, now: float, said: Floats) -> None:
    """Have each manager with news write its message, and then hear them all. Adds to `said`, a `Said` as an array."""
    managers, pools = holdings.stores.shape
    for manager in range(managers):
        for pool in range(pools):
            review_price(board, holdings, manager, pool, now)
    has_news = board.nearest  # Scratch, which no survey needs from here on.
    for manager in range(managers):
        has_news[manager] = False
        for pool in range(pools):
            price = holdings.stores[manager, pool]["price"]
            if price != board.price[manager, pool]:
                board.price[manager, pool], has_news[manager] = price, True
    announce_changes(board, holdings)
    for change in holdings.changes[: holdings.tally[0]["changes"]]:
        has_news[change["manager"]] = True
        said[_GAINED if is_marked(board.listed, change["url"], change["manager"]) else _LOST] += 1
    counts = holdings.asked[: holdings.tally[0]["asked"]]
    for count in counts:
        has_news[count["site"]] = True
    hear(board.rates, counts, now)
    for manager in range(managers):
        said[_MESSAGES] += has_news[manager]
    said[_COUNTS] += len(counts)
    clear_news(holdings)
