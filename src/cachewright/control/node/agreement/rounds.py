"""One manager's part in `parallel` and `holistic`: their own steps, with messages in between."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from cachewright.control.node.agreement.messages import Call, Kind, Stored, Swapped, pack, unpack
from cachewright.control.node.agreement.problem import Posed
from cachewright.control.node.agreement.team import Team
from cachewright.control.node.peering.channel import number_of
from cachewright.control.protocol.orders import Orders, Terms
from cachewright.model.arrays import Ints
from cachewright.placement.methods.holistic import View
from cachewright.placement.methods.parallel import Manager, ranking_of, reports_of


class Rounds:
    """Those of one call. `region` has the members that plan with this one."""

    def __init__(self, team: Team, call: Call, orders: Orders) -> None:
        self._team, self._call, self._me = team, call, number_of(orders)
        assert orders.terms is not None
        region_of = {node.name: node.region for node in orders.terms.nodes}
        regions = [region_of[server.site] for server in orders.servers]
        own = {number for number, region in enumerate(regions) if region == regions[self._me]}
        self.region, self.left_out = sorted(own & call.members.keys()), sorted(own - call.members.keys())
        self.count = 0

    def exchange(
        self, kind: type[Kind], speakers: Sequence[int], say: Callable[[], Kind], listeners: Collection[int] = ()
    ) -> Iterator[Kind]:
        """The next round's messages, which are for the region unless told. A speaker reads its own as others do."""
        if self._me in speakers:
            self._team.tell(self._call, self.count, pack(say()), listeners or self.region)
        bodies = self._team.hear(self._call, self.count, speakers)
        self.count += 1
        return (unpack(kind, body) for body in bodies)


def by_parallel(posed: Posed, cache: int, terms: Terms, rounds: Rounds) -> Ints:
    """The items of this cache. A core cache sees its children's requests too, so the reports are made from all."""
    problem = posed.problem
    if not (reports := reports_of(problem)):
        return np.zeros(0, dtype=np.int64)
    manager = Manager(reports[cache], problem.catalogue, problem.leases, terms.bloom, terms.seed)
    manager.begin(reports, ranking_of(reports, len(problem.catalogue)))
    while True:
        own = Stored.of(manager.decide())  # A site's other servers decide too, so as to know its pins.
        heard = enumerate(rounds.exchange(Stored, posed.speakers, own.model_copy))
        if not (updates := [update for sender, stored in heard if (update := stored.update(sender, terms.bloom))]):
            return manager.replicate()
        manager.hear(updates)


def by_holistic(posed: Posed, cache: int, terms: Terms, rounds: Rounds) -> Ints:
    view = View(posed.problem)
    while not view.is_settled:
        (heard,) = rounds.exchange(Swapped, [posed.speakers[view.cache]], lambda: Swapped.of(view.decide()))
        view.hear(heard.swap())
    placement = view.placement()
    return placement.where(placement.node == np.flatnonzero(posed.problem.capacity)[cache]).item


METHODS = {"parallel": by_parallel, "holistic": by_holistic}
