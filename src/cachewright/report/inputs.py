"""The part of every report that says what was read, skipped and assumed."""

import polars as pl

from cachewright.io.inputs import Inputs
from cachewright.model import units
from cachewright.report.parts import Column, Grid, Section, sizes


def caveats(inputs: Inputs) -> list[str]:
    warnings = sum(notice.level == "warning" for notice in inputs.notices)
    return [
        *(["The traffic is synthetic: it was generated, not measured."] if inputs.settings.synthetic else []),
        *([f"Read the {units.count(warnings, 'warning')} before you rely on these figures."] if warnings else []),
    ]


def inputs_section(inputs: Inputs) -> Section:
    read = inputs.summary()
    counted = ", ".join(units.count(read[noun + "s"], noun) for noun in ("node", "link", "site", "item"))
    text = f"The input has {counted}."
    notices = sorted(inputs.notices, key=lambda notice: notice.level != "warning")
    table = pl.DataFrame(notices, schema={"level": pl.String, "text": pl.String}, orient="row")
    parts = [Grid.of(table, [Column("Kind", "level"), Column("What", "text")], flag=pl.col("level") == "warning")]
    if "lines" in read:
        covered = (
            f", over {units.duration(inputs.traffic.span[1] - inputs.traffic.span[0])}" if inputs.traffic.span else ""
        )
        volume = f", with {sizes(True)(read['bytes'])} sent" if inputs.traffic.sized else ""
        text += f" Of {units.count(read['lines'], 'log line')}, {read['kept']:,} count as demand{volume}{covered}."
        skipped = pl.DataFrame(
            {
                "reason": list(read["skipped"]),
                "lines": list(read["skipped"].values()),
                "first": list(read["examples"].values()),
            }
        )
        columns = [
            Column("Lines skipped", "reason"),
            Column("Count", "lines", units.number),
            Column("The first", "first"),
        ]
        parts.append(Grid.of(skipped, columns))
    return Section("What was skipped or assumed", text, parts)
