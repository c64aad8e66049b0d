"""Which strategies a replay's report sets against each other, and which of them won."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from cachewright.model import units
from cachewright.report.parts import compared
from cachewright.simulation.comparison import Comparison
from cachewright.simulation.engine.setup import Tactic
from cachewright.simulation.strategies.registry import STATUS_QUO

Row = dict[str, Any]  # Of the table of strategies.
_TIE = 0.005  # A smaller saving is not called a win.
_REACTIVE, _OURS = ("reactive",), ("cooperative", "planned")  # Kinds of strategy.


class Lineup:
    """Any of its rows is None if no such strategy was replayed."""

    def __init__(self, comparison: Comparison, table: pl.DataFrame) -> None:
        self.comparison, self.table = comparison, table
        live = table.filter(pl.col("simulation_only").is_null())
        self.today = _least(table.filter(strategy=STATUS_QUO), _REACTIVE)
        self.reactive = _least(table, _REACTIVE)
        within_limits = live.filter("limit_held") if "limit_held" in live.columns else live
        self.deployable = _least(within_limits, _REACTIVE + _OURS) or _least(live, _REACTIVE + _OURS)
        self.ours, live_ours = _least(table, _OURS), _least(live, _OURS)
        if self.ours and live_ours and not beats(self.ours, live_ours):
            self.ours = live_ours
        self.featured = self.ours or self.reactive or table.row(0, named=True)

    def rivals(self, measure: str) -> list[Row]:
        """Today's caches, and the reactive strategy that is best by this measure, which may not be the cheapest."""
        rows = {row["strategy"]: row for row in (self.today, _least(self.table, _REACTIVE, measure)) if row}
        return [row for name, row in rows.items() if name != self.featured["strategy"]]

    @property
    def cooperates(self) -> bool:
        return any(tactic.cooperates for tactic in self._tactics())

    @property
    def wins(self) -> bool:
        """Whether cooperation or planning is what beat the reactive caches."""
        return bool(self.ours and self.reactive and beats(self.ours, self.reactive) and not self._only_reacts())

    def verdict(self) -> str:
        """By cost."""
        ours, reactive, name = self.ours, self.reactive, self.featured["strategy"]
        if ours is None or reactive is None:
            hint = "" if ours is None else " Add lru and siblings to the strategies to see whether it pays."
            served = f"{units.percent(self.featured['hit_ratio'])} of the requests from inside the network"
            return f"On these logs, {name} would have served {served}.{hint}"
        cost = against(ours, reactive)
        approach = "cooperation" if self.cooperates else "planning"
        lost = f"On these logs, {approach} does not beat a reactive cache: {name}"
        if not beats(ours, reactive):
            return f"{lost} would have cost {cost}."
        if self.today and reactive["strategy"] != STATUS_QUO:
            cost = f"{against(ours, self.today)} and {cost}, the best reactive strategy"
        if self._only_reacts():
            return f"{lost} pinned nothing, and cost {cost}."
        return f"On these logs, {name} would have cost {cost}{', fills included' if ours['fill_cost'] else ''}."

    def _tactics(self) -> list[Tactic]:
        return self.comparison.outcomes[self.featured["strategy"]].tactics(self.comparison.setup.counted_from)

    def _only_reacts(self) -> bool:
        return not self.cooperates and all(tactic.reactive_share == 1 for tactic in self._tactics())


def beats(one: Row, other: Row) -> bool:
    return bool(one["cost"] < (1 - _TIE) * other["cost"])


def against(ours: Row, theirs: Row, measure: str = "cost") -> str:
    return compared(ours[measure], theirs[measure], theirs["strategy"])


def _least(table: pl.DataFrame, kinds: Sequence[str], measure: str = "cost") -> Row | None:
    rows = table.filter(pl.col("kind").is_in(kinds)).sort(measure, "cost", maintain_order=True)
    return rows.row(0, named=True) if len(rows) else None
