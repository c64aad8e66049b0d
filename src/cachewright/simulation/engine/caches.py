"""The state of every cache in the network: its pins and its reactive stores."""

import copy
from typing import Self

import numpy as np

from cachewright.model.arrays import ORIGIN, Bools, Floats, Ints, ratio, spans, starts, totals
from cachewright.model.placement import Placement
from cachewright.model.trace import Known, by_item
from cachewright.planning.fills import Fills, Wanted, schedule_fills
from cachewright.planning.step import Outlook, Plan
from cachewright.simulation.engine.conditions import Conditions
from cachewright.simulation.engine.managers import Managers, Messages
from cachewright.simulation.engine.pieces import Copies, Pieces
from cachewright.simulation.engine.pins import NEAREST, Pins
from cachewright.simulation.engine.reactive import Reactive
from cachewright.simulation.engine.serving import Served
from cachewright.simulation.engine.setup import Setup, Tactic

_FULL, _IDLE = 0.8, 0.2  # Shares of a cache, and of all caches.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, so that even a few requests keep to the plan's shares.


class Caches:
    def __init__(self, setup: Setup, tactic: Tactic) -> None:
        self._setup, self._split = setup, setup.planner.split
        self._reactive = Managers(setup) if tactic.cooperates else Reactive(setup)
        self._pinned_size = np.zeros(0)  # Of each copy of `placement`.
        self._plan, self._drawn = Plan(Placement.of()), 0
        self.conditions = self._steered = Conditions.of(setup)
        none = np.zeros(0, dtype=np.int64)
        self._set_pins(none, none, none, none, np.zeros(0))
        self.adopt(tactic, setup.trace.first)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._reactive = self._reactive.copy()
        return twin

    def meet(self, conditions: Conditions) -> None:
        """Where they have no tolls, requests steer by those of the plan."""
        self.conditions = conditions
        self._steered = conditions if conditions.tolls is not None else conditions.with_tolls(self._plan.tolls)
        if isinstance(self._reactive, Managers):
            self._reactive.meet(self._steered)

    def serve(self, pieces: Pieces) -> Served:
        """What `conditions` then finds unserved is given as the origin's."""
        pins = self._pins
        if self._plan.shares is not None:
            chance = (self._drawn + np.arange(len(pieces.time), dtype=np.float64)) * _GOLDEN % 1
            pins = pins._replace(
                selected=self._plan.shares.draw(pins.item_of[pieces.url], pieces.site, chance, NEAREST)
            )
            self._drawn += len(pieces.time)
        if self.conditions.down.links and (cut_off := self.conditions.cut_off[pieces.site]).any():
            # A miss may bring nothing back, so no cache may have room for it; and no pin can be refreshed.
            size, sent = (np.where(cut_off, np.inf, column) for column in (pieces.size, pieces.sent))
            selected = np.where(cut_off, NEAREST, pins.selected if len(pins.selected) else NEAREST)
            selected[cut_off & (pieces.ttl < np.inf)] = ORIGIN
            pieces, pins = pieces._replace(size=size, sent=sent), pins._replace(selected=selected)
        return self._reactive.serve(self._steered.ways, pins, pieces)

    def leaves_space_idle(self) -> bool:
        """Whether some caches are full, while others with a fair share of the space hold nothing."""
        capacity, copies = self._setup.problem.capacity, self._reactive.copies()
        used = totals(copies.node, copies.size, len(capacity))
        return bool((used > _FULL * capacity).any() and capacity[used == 0].sum() >= _IDLE * capacity.sum())

    def take_messages(self) -> Messages:
        """What the managers have sent since this was last asked."""
        return self._reactive.take_messages() if isinstance(self._reactive, Managers) else Messages()

    def adopt(self, tactic: Tactic, now: float, informed: "Caches | None" = None) -> None:
        """Run the reactive part as the tactic says, beside the pins that there are.

        If managers take over, they know the demand as well as those of the `informed` caches do.
        """
        self.tactic, old = tactic, self._reactive
        if not tactic.cooperates:
            self._reactive = old if isinstance(old, Reactive) else Reactive(self._setup)
            self._reactive.adopt(tactic)
        else:
            if not isinstance(old, Managers):
                tutors = informed and informed._reactive
                self._reactive = Managers(self._setup, tutors if isinstance(tutors, Managers) else None)
                self._reactive.meet(self._steered)
            assert isinstance(self._reactive, Managers)
            self._reactive.know_pins(self._pins)
        self._reactive.resize(self.reactive_space(tactic, self.placement, self._pinned_size), now)
        if self._reactive is not old:
            self._reactive.offer(old.copies(), now)

    def reactive_space(self, tactic: Tactic, pins: Placement, size: Floats) -> Floats:
        if tactic.lends_spare:
            return self._split.left_by(pins.node, self._setup.problem.catalogue.tenant[pins.item], size)
        return self._split.reactive(tactic.reactive_share * tactic.caching)

    def start_with(self, placement: Placement, outlook: Outlook) -> None:
        """Pins that are there from the first request, as far as they fit."""
        setup = self._setup
        fit = setup.planner.with_leftovers(outlook, placement, Placement.of(), self.tactic.reactive_share)
        urls = setup.trace.urls.start[fit.item], outlook.known.end[fit.item]
        self._set_pins(fit.item, fit.node, *urls, np.full(len(fit), setup.trace.first))

    def plan(self, outlook: Outlook, tactic: Tactic, pinned: Placement | None = None) -> Plan:
        """What to pin next. An item that a cache can pin from its own reactive part is planned as free to load."""
        at_hand = self.placement if pinned is None else pinned
        if "reactive" in tactic.fill_from and tactic.reactive_share < 1:
            at_hand |= self._wholly_reactive(outlook.known)
        if tactic.only_releases:
            outlook, at_hand = outlook.of_releases(), at_hand.where(np.isin(at_hand.item, outlook.releases))
        tolls = self.conditions.tolls
        return self._setup.planner.place(
            outlook, at_hand, tactic.reactive_share, tactic.fill_charge, tolls, keeps_idle=tactic.keeps_idle
        )

    def install(self, planned: Plan, outlook: Outlook, tactic: Tactic, period: tuple[float, float]) -> Fills:
        """Load what the plan adds and what its items have gained, as far as the period allows, and drop the rest."""
        setup, known, plan, conditions = self._setup, outlook.known, planned.placement, self.conditions
        if setup.choices.deployable:  # An agent makes room first, so what that evicts can't be pinned for free.
            self._reactive.resize(self.reactive_space(tactic, plan, known.size[plan.item]), period[0])
        first_url = self._held_until(plan)
        lacking = first_url < known.end[plan.item]
        popularity = (
            ratio(by_item(outlook.traffic)[plan.item], known.size[plan.item]) if lacking.any() else lacking * 0.0
        )
        order = np.flatnonzero(lacking)[np.argsort(-popularity[lacking], kind="stable")]
        node, item, first_url = plan.node[order], plan.item[order], first_url[order]
        # A copy that expires is taken from the origin, since any other might be nearly stale.
        lasting = ~setup.trace.urls.item_expires[item]
        size = self._to_fetch(node, first_url, known.end[item], lasting & ("reactive" in tactic.fill_from))
        wanted = Wanted(node, item, size, lasting & ("peer" in tactic.fill_from))
        limits = setup.fill_limits, period, setup.problem.fill_budget
        fills, done = schedule_fills(
            wanted, plan.where(~lacking), conditions.problem.costs, conditions.between, *limits
        )
        if not done.all():
            reached = (plan - (plan - self.placement)) | Placement.of(fills.node, fills.item)
            plan = setup.planner.with_leftovers(outlook, self.placement, reached, tactic.reactive_share)
        if "reactive" in tactic.fill_from and not setup.choices.deployable:  # nginx keeps its copy until it ages out.
            load, piece = setup.slicer.of_urls(first_url[done], known.end[fills.item])
            self._reactive.drop(fills.node[load], piece)
        kept = plan.holds(self._pins.node, self._pin_item)
        ready = np.maximum(setup.fill_limits.window.time_at(fills.end, closing=True), period[0])
        unpinned = self._lasting_copies(~kept) if tactic.cooperates else None
        old = self._pin_item, self._pins.node, self._pins.first_url, self._pins.end_url, self._pins.ready
        new = fills.item, fills.node, first_url[done], known.end[fills.item], ready
        self._set_pins(*(np.concatenate([before[kept], added]) for before, added in zip(old, new, strict=True)))
        self._pinned_size = known.size[self.placement.item]
        self._plan = planned
        if planned.tolls is not None:
            self.meet(conditions)
        self.adopt(tactic, period[0])
        if unpinned is not None:  # They are on the disks still, so the managers may keep them.
            self._reactive.offer(unpinned, period[0])
        return fills

    def _set_pins(self, item: Ints, node: Ints, first_url: Ints, end_url: Ints, ready: Floats) -> None:
        order = np.lexsort((first_url, node, item))
        self._pin_item, self.placement = item[order], Placement.of(node, item)
        start = starts(item, len(self._setup.problem.catalogue)) if len(item) else np.zeros(0, dtype=np.int64)
        columns = node[order], first_url[order], end_url[order], ready[order]
        self._pins = Pins(self._setup.trace.urls.item, start, *columns, np.zeros(0, dtype=np.int64))

    def _lasting_copies(self, rows: Bools) -> Copies:
        """The pieces of these pins, but for those that expire."""
        pins, slicer = self._pins, self._setup.slicer
        rows = rows & ~self._setup.trace.urls.item_expires[self._pin_item]
        pin, piece = slicer.of_urls(pins.first_url[rows], pins.end_url[rows])
        return Copies(pins.node[rows][pin], piece, slicer.sizes(piece), np.full(len(piece), np.inf))

    def _wholly_reactive(self, known: Known) -> Placement:
        setup, copies = self._setup, self._reactive.copies()
        count, item = len(setup.problem.capacity), setup.trace.urls.item[setup.slicer.url_of(copies.piece)]
        pairs, pair = np.unique(item * count + copies.node, return_inverse=True)
        item, node = np.divmod(pairs, count)
        whole = (totals(pair, copies.size, len(pairs)) >= known.size[item]) & ~setup.trace.urls.item_expires[item]
        return Placement(node[whole], item[whole])

    def _held_until(self, plan: Placement) -> Ints:
        """For each copy, the first of its item's URLs that the node doesn't have pinned."""
        first: Ints = self._setup.trace.urls.start[plan.item]
        held, count = self.placement.holds(plan.node, plan.item), len(self._setup.problem.capacity)
        rows = self._pin_item * count + self._pins.node
        first[held] = self._pins.end_url[np.searchsorted(rows, (plan.item * count + plan.node)[held], side="right") - 1]
        return first

    def _to_fetch(self, node: Ints, first_url: Ints, end_url: Ints, from_reactive: Bools) -> Floats:
        load = np.repeat(np.arange(len(node)), end_url - first_url)
        size = totals(load, self._setup.trace.urls.size[spans(first_url, end_url - first_url)], len(node))
        load, piece = self._setup.slicer.of_urls(first_url, np.where(from_reactive, end_url, first_url))
        return np.maximum(size - totals(load, self._reactive.held_sizes(node[load], piece), len(node)), 0)
