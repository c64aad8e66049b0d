"""The state of every cache in the network: its pins and its reactive stores."""

import copy
from typing import Self

import numpy as np

from cachewright.model.arrays import Bools, Floats, Ints, ratio, spans, starts, totals
from cachewright.model.placement import Placement
from cachewright.model.trace import Known, by_item
from cachewright.planning.fills import Fills, Wanted, schedule_fills
from cachewright.planning.step import Outlook
from cachewright.simulation.engine import KEEPING, Pins, Rules, Served, serve
from cachewright.simulation.memory import COPY, Memory
from cachewright.simulation.pieces import Pieces
from cachewright.simulation.policies.registry import POLICIES
from cachewright.simulation.setup import Setup, Tactic
from cachewright.simulation.stores import held_sizes, remove_keys, resized


class Caches:
    def __init__(self, setup: Setup, tactic: Tactic) -> None:
        self._setup, self._split = setup, setup.planner.split
        self._memory = Memory.empty(len(setup.problem.capacity) * len(self._split.entitled), 0)
        self._pinned_size = np.zeros(0)  # Of each copy of `placement`.
        none = np.zeros(0, dtype=np.int64)
        self._set_pins(none, none, none, none, np.zeros(0))
        self.adopt(tactic, setup.trace.first)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._memory = self._memory.copy()
        return twin

    def serve(self, pieces: Pieces) -> Served:
        rules = Rules(self._setup.trace.urls.item, self._split.pool, KEEPING.index(self.tactic.keeping))
        self._memory, served = serve(self._memory, self._setup.ways, self._pins, rules, pieces)
        return served

    def adopt(self, tactic: Tactic, now: float) -> None:
        """Run the reactive part as the tactic says, beside the pins that there are."""
        self.tactic = tactic
        space = self.reactive_space(tactic, self.placement, self._pinned_size)
        self._memory = resized(self._memory, space.ravel(), POLICIES.index(tactic.policy), now)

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

    def plan(self, outlook: Outlook, tactic: Tactic, pinned: Placement | None = None) -> Placement:
        """What to pin next. An item that a cache can pin from its own reactive part is planned as free to load."""
        at_hand = self.placement if pinned is None else pinned
        if "reactive" in tactic.fill_from and tactic.reactive_share < 1:
            at_hand |= self._wholly_reactive(outlook.known)
        return self._setup.planner.place(outlook, at_hand, tactic.reactive_share, tactic.fill_charge)

    def install(self, plan: Placement, outlook: Outlook, tactic: Tactic, period: tuple[float, float]) -> Fills:
        """Load what the plan adds and what its items have gained, as far as the period allows, and drop the rest."""
        setup, known = self._setup, outlook.known
        if setup.choices.deployable:  # An agent makes room first, so what that evicts can't be pinned for free.
            space = self.reactive_space(tactic, plan, known.size[plan.item])
            self._memory = resized(self._memory, space.ravel(), self._memory.policy, period[0])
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
        fills, done = schedule_fills(wanted, plan.where(~lacking), setup.problem.costs, setup.between, *limits)
        if not done.all():
            reached = (plan - (plan - self.placement)) | Placement.of(fills.node, fills.item)
            plan = setup.planner.with_leftovers(outlook, self.placement, reached, tactic.reactive_share)
        if "reactive" in tactic.fill_from and not setup.choices.deployable:  # nginx keeps its copy until it ages out.
            load, key = self._keys(fills.node, first_url[done], known.end[fills.item])
            pool = self._split.pool[setup.problem.catalogue.tenant[fills.item]]
            remove_keys(self._memory, (fills.node * len(self._split.entitled) + pool)[load], key)
        kept = plan.holds(self._pins.node, self._pin_item)
        ready = np.maximum(setup.fill_limits.window.time_at(fills.end, closing=True), period[0])
        old = self._pin_item, *self._pins[1:]
        new = fills.item, fills.node, first_url[done], known.end[fills.item], ready
        self._set_pins(*(np.concatenate([before[kept], added]) for before, added in zip(old, new, strict=True)))
        self._pinned_size = known.size[self.placement.item]
        self.adopt(tactic, period[0])
        return fills

    def _set_pins(self, item: Ints, node: Ints, first_url: Ints, end_url: Ints, ready: Floats) -> None:
        order = np.lexsort((first_url, node, item))
        self._pin_item, self.placement = item[order], Placement.of(node, item)
        start = starts(item, len(self._setup.problem.catalogue)) if len(item) else np.zeros(0, dtype=np.int64)
        self._pins = Pins(start, node[order], first_url[order], end_url[order], ready[order])

    def _wholly_reactive(self, known: Known) -> Placement:
        setup, slots = self._setup, self._memory.slots
        count, copies = len(setup.problem.capacity), slots[slots["key"] & 3 == COPY]
        piece, node = np.divmod(copies["key"] // 4, count)
        item = setup.trace.urls.item[np.searchsorted(setup.slicer.start, piece, side="right") - 1]
        pairs, pair = np.unique(item * count + node, return_inverse=True)
        item, node = np.divmod(pairs, count)
        whole = (totals(pair, copies["size"], len(pairs)) >= known.size[item]) & ~setup.trace.urls.item_expires[item]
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
        load, key = self._keys(node, first_url, np.where(from_reactive, end_url, first_url))
        held = np.zeros(len(key))
        held_sizes(self._memory, key, held)
        return np.maximum(size - totals(load, held, len(node)), 0)

    def _keys(self, node: Ints, first_url: Ints, end_url: Ints) -> tuple[Ints, Ints]:
        """Every piece of these loads: its load, and its key in the memory."""
        first, end = self._setup.slicer.start[first_url], self._setup.slicer.start[end_url]
        load = np.repeat(np.arange(len(node)), end - first)
        return load, (spans(first, end - first) * len(self._setup.problem.capacity) + node[load]) * 4 + COPY
