"""One planner's part in `parallel` and `holistic`: their own steps, with messages in between."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from cachewright.control.node.agreement.basis import Basis
from cachewright.control.node.agreement.messages import Call, Kind, Stored, Swapped, pack, unpack
from cachewright.control.node.agreement.problem import Posed
from cachewright.control.node.agreement.team import Team
from cachewright.control.protocol.orders import Terms
from cachewright.model.arrays import Ints
from cachewright.placement.methods.holistic import View
from cachewright.placement.methods.parallel import Manager, ranking_of, reports_of


class Rounds:
    """The rounds of one call. `region` has the members that plan with this one."""

    def __init__(self, team: Team, call: Call, basis: Basis, me: str) -> None:
        self._team = team
        self._call = call
        self._me = me
        region_of = {node.name: node.region for node in basis.terms.nodes}
        own = {name for name, site in basis.site_of.items() if region_of[site] == region_of[basis.site_of[me]]}
        self.region = sorted(own & call.members.keys())
        self.left_out = tuple(sorted(own - call.members.keys()))
        self.count = 0

    def exchange(
        self, kind: type[Kind], speakers: Sequence[str], say: Callable[[], Kind], listeners: Collection[str] = ()
    ) -> Iterator[Kind]:
        """Return the next round's messages, for the region unless told. A speaker reads its own as others do."""
        if self._me in speakers:
            self._team.tell(self._call, self.count, pack(say()), listeners or self.region)
        bodies = self._team.hear(self._call, self.count, speakers)
        self.count += 1
        return (unpack(kind, body) for body in bodies)


def by_parallel(posed: Posed, cache: int, terms: Terms, rounds: Rounds) -> Ints:
    """Return this cache's items. A core cache sees its children's requests too, so the reports are made from all."""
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
