"""What the managers of a region know in common: everything that their messages have said, and the distances.

Each manager has a number, which stands for its cache and for the site whose requests start there. A manager that stands
alone has a board, and numbers, of its own. In a replay all hear the same messages, so one board serves.
"""

from typing import NamedTuple

import numpy as np

from cachewright.cooperation.growth import enlarged
from cachewright.cooperation.rates import Rates
from cachewright.model.arrays import ORIGIN, Floats
from cachewright.model.marks import Marks, no_marks

FAR = 1e15  # Stands for a distance of infinity, from which nothing could be subtracted.


class Board(NamedTuple):
    rates: Rates
    listed: Marks  # By URL: the copies that each manager has announced.
    pinned: Marks  # Copies that a plan placed, and that no manager evicts.
    price: Floats  # [manager, pool]: the value that a copy must have to get in. Infinite until the manager says.
    distance: Floats  # [server, site]. The last row, which ORIGIN names, is the origin's.
    demand: Floats  # Scratch, by site.
    nearest: Floats  # Scratch, by site.

    @classmethod
    def empty(cls, between: Floats, to_origin: Floats, pools: int, urls: int, titles: int) -> "Board":
        managers = len(to_origin)
        board = cls(
            rates=Rates.empty(managers, urls, titles),
            listed=no_marks(urls, managers),
            pinned=no_marks(urls, managers),
            price=np.full((managers, pools), np.inf),
            distance=np.zeros((managers + 1, managers)),
            demand=np.zeros(managers),
            nearest=np.zeros(managers),
        )
        board.set_distances(between, to_origin)
        return board

    def with_room(self, urls: int, titles: int) -> "Board":
        board, rates = self, self.rates
        if urls > len(rates.urls):
            board = board._replace(listed=enlarged(board.listed, urls), pinned=enlarged(board.pinned, urls))
            rates = rates._replace(urls=enlarged(rates.urls, urls))
        if titles > len(rates.titles):
            rates = rates._replace(titles=enlarged(rates.titles, titles), geography=enlarged(rates.geography, titles))
        return board._replace(rates=rates)

    def widened(self, managers: int, pools: int) -> "Board":
        """Return it with places for more managers or pools. Set the new managers' distances next."""
        blank = Board.empty(np.zeros((managers, managers)), np.zeros(managers), pools, 0, 0)
        blank.price[: len(self.price), : self.price.shape[1]] = self.price
        if managers == len(self.price):
            return self._replace(price=blank.price)
        geography = enlarged(self.rates.geography, len(self.rates.geography), managers)
        rates = self.rates._replace(geography=geography, site_requests=enlarged(self.rates.site_requests, managers))
        marks = len(self.listed), blank.listed.shape[1]
        return blank._replace(rates=rates, listed=enlarged(self.listed, *marks), pinned=enlarged(self.pinned, *marks))

    def set_distances(self, between: Floats, to_origin: Floats) -> None:
        """Set what a byte costs: `between[site, cache]` is from that cache to that site."""
        self.distance[:ORIGIN] = np.minimum(between.T, FAR)
        self.distance[ORIGIN] = np.minimum(to_origin, FAR)
