"""`reproduce`: a study over its seeds, with each claim beside what was measured."""

import re
import time
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cachewright.api.result import Result
from cachewright.errors import InputError, quote, suggest
from cachewright.io.outputs import summary_head
from cachewright.io.settings import Settings
from cachewright.model.notices import Notices
from cachewright.report.charts import Chart, Line
from cachewright.report.parts import Column, Grid, Report, Section
from cachewright.studies.study import Claim, Findings, Run, Study

PAPERS = ("tuncer", "claeys", "katsalis", "gkatzikis", "al-naday")


class Reproduction(Result):
    def __init__(
        self, paper: str, quick: bool, seed: int, topology: Path | None, on_seed: Callable[[int, int], None]
    ) -> None:
        started = time.perf_counter()
        if paper not in PAPERS:
            raise InputError(f"There is no paper {quote(paper)}. {suggest(paper, PAPERS)}")
        if topology is not None and paper == "katsalis":
            raise InputError("katsalis has a chain of domains and no network, so leave --topology out.")
        super().__init__(Settings(), Notices())
        self._study: Study = import_module(f"{__package__}.{paper.replace('-', '_')}").STUDY
        self._paper, self._quick, self._seeds = paper, quick, range(seed, seed + self._study.seeds[not quick])
        self._found: list[Findings] = []
        for each in self._seeds:
            on_seed(len(self._found) + 1, len(self._seeds))
            self._found.append(self._study.run(Run(each, quick, topology)))
        scale = [f"This is the quick run: {self._study.quick_scale}."] if quick else []
        for text in (*scale, *([f"The network is {topology}."] if topology else []), *self._study.stand_ins):
            self._notices.note(text)
        self._claims = pl.DataFrame(
            [self._judged(key, claim) for key, claim in self._study.claims.items()], infer_schema_length=None
        )
        self._seconds = time.perf_counter() - started

    def summary(self) -> dict[str, Any]:
        return {
            **summary_head("reproduce", self._seconds, self._found[0].input, self._notices),
            "paper": self._paper,
            "quick": self._quick,
            "seeds": list(self._seeds),
            "synthetic": True,
            "claims": self._claims.to_dicts(),
            "files": [*self._tables, "report.html"],
        }

    def _judged(self, key: str, claim: Claim) -> dict[str, str | None]:
        def show(value: float) -> str:
            return claim.show(value).replace("-", "−")  # A hyphen would start a formula in a spreadsheet.

        values, (low, high) = np.array([found.claims[key] for found in self._found]), claim.holds_within
        holds, ours = low <= values.mean() <= high, [found.ours[key] for found in self._found if key in found.ours]
        limits = [f"at least {show(low)}"] * bool(np.isfinite(low)) + [f"at most {show(high)}"] * bool(
            np.isfinite(high)
        )
        return {
            "claim": claim.text,
            "paper": claim.paper,
            "measured": show(values.mean()),
            "holds": "yes" if holds else "no",
            "spread": f"{show(values.min())} to {show(values.max())}",
            "holds_if": " and ".join(limits),
            self._study.own_method: show(float(np.mean(ours))) if ours else None,
            "likely_cause": None if holds else claim.cause or "Not known.",
        }

    @cached_property
    def _tables(self) -> dict[str, pl.DataFrame]:
        rows = [point for found in self._found for point in found.points if point[0] in self._study.plots]
        points = pl.DataFrame(rows, ["figure", "series", "x", "y"], orient="row")
        means = points.group_by("figure", "series", "x", maintain_order=True).agg(pl.col("y").mean())
        return {"claims.csv": self._claims, "figures.csv": means}

    @cached_property
    def _report(self) -> Report:
        study, failed = self._study, pl.col("holds") == "no"
        columns = [
            Column("Claim", "claim"),
            Column("Paper", "paper"),
            Column("Measured", "measured", str),
            Column("Holds", "holds", str),
        ]
        more = [
            Column("Over the seeds", "spread"),
            Column("Holds if", "holds_if"),
            Column(study.own_method, study.own_method, str),
        ]
        charts = []
        for key, plot in sorted(study.plots.items(), key=lambda entry: int(re.findall(r"\d+", entry[1].title)[0])):
            series = (
                self._tables["figures.csv"]
                .filter(figure=key)
                .sort("x", maintain_order=True)
                .group_by("series", maintain_order=True)
            )
            charts.append(
                Chart.of(
                    *plot,
                    [Line(name, rows["x"], rows["y"], name == study.own_method) for (name,), rows in series],
                )
            )
        notes = pl.DataFrame({"text": [notice.text for notice in self._notices]})
        sections = [
            Section(
                "Claims",
                f"Means over {len(self._seeds)} seeds. What counts as holding is fixed before the run.",
                [Grid.of(self._claims, columns + more, failed)],
            ),
            Section(
                "Findings",
                parts=[
                    Grid.of(
                        self._claims.filter(failed),
                        [Column("Doesn't hold", "claim"), Column("Likely cause", "likely_cause")],
                    )
                ],
            ),
            Section("What stands in", parts=[Grid.of(notes, [Column("Assumption", "text")])]),
            Section("The paper's figures, redrawn", parts=charts),
        ]
        held = len(self._claims.filter(~failed))
        headline = (
            f"{held} of {len(self._claims)} claims hold on synthetic workloads built from the paper's description."
        )
        return Report(
            f"Reproducing {self._paper}",
            headline,
            [study.citation + "."],
            [],
            sections,
            [Grid.of(self._claims, columns)],
        )
