"""What a worker does with its part of a problem, before and after the price rounds."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from cachewright.evaluation.cost import cost_of
from cachewright.model.arrays import Floats, Ints, starts
from cachewright.model.placement import Placement
from cachewright.model.problem import Problem
from cachewright.placement.methods.certified.balance import balance
from cachewright.placement.methods.certified.limits import usage_of, within
from cachewright.placement.methods.certified.prices import first_prices
from cachewright.placement.methods.certified.repair import repair
from cachewright.placement.methods.certified.shards import Answer, Shard, group_items
from cachewright.placement.methods.greedy import add_greedily
from cachewright.placement.packed import Packed


class Opened(NamedTuple):
    packed: Packed
    shard: Shard
    members: Ints  # The shard's items, in the part's numbers.
    greedy: Placement
    prices: tuple[Floats, float] | None  # As `first_prices` gives them; None if no copy pays.


class Draft(NamedTuple):
    """Copies of a part's items."""

    placement: Placement
    usage: Floats
    cost: float


def open_part(problem: Problem, limits: Floats, part_count: int) -> Opened:
    """Greedy fills an equal share of each limit, which is raised to hold any one item that the whole limit would."""
    packed = Packed(problem)
    share = within(packed, np.minimum(limits, np.maximum(limits / part_count, packed.items.size.max(initial=0))))
    added = add_greedily(share, Placement.of())
    members, group = group_items(packed)
    shard = Shard(packed.items.take(members), starts(group, int(group.max(initial=-1)) + 1))
    prices = first_prices(share, added) if len(added.item) else None
    return Opened(packed, shard, members, packed.placement(added.cache, added.item), prices)


def greedy_draft(part: Opened) -> Draft:
    return _draft(part.packed, part.greedy)


def previous_draft(part: Opened) -> Draft:
    packed = part.packed
    holders = packed.holders(packed.problem.previous)
    return _draft(packed, packed.placement(holders.cache, holders.items()))


def chosen_draft(part: Opened, answer: Answer) -> Draft:
    return _draft(part.packed, part.packed.placement(answer.holders.cache, part.members[answer.holders.items()]))


def as_answer(part: Opened, draft: Draft) -> Answer:
    return Answer(part.packed.holders(draft.placement).take(part.members))


def fitted(part: Opened, draft: Draft, quota: Floats) -> Draft:
    return _draft(part.packed, repair(within(part.packed, quota), part.packed.holders(draft.placement)))


def balanced(part: Opened, draft: Draft, quota: Floats, prices: Floats, typical_price: float, passes: int) -> Draft:
    packed = within(part.packed, quota)
    choices = balance(packed, quota, packed.holders(draft.placement), prices, typical_price, passes)
    return _draft(packed, repair(packed, next(islice(choices, passes - 1, None))))


def _draft(packed: Packed, placement: Placement) -> Draft:
    return Draft(placement, usage_of(packed, placement), cost_of(packed.problem, placement))
