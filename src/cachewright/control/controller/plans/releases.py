"""Releases that the operator announces, and their place in the scenario."""

from collections.abc import Sequence

import polars as pl
from pydantic import Field

from cachewright.control.protocol.fields import Amount, Message, Moment, Url
from cachewright.formats.frame import Frame
from cachewright.formats.tables import read_table
from cachewright.formats.times import SECOND, TimeReader
from cachewright.model.naming import title_of
from cachewright.scenario.catalogue import read_objects
from cachewright.settings.model import Settings


class File(Message):
    url: Url
    size: Amount


class Release(Message):
    time: Moment = Field(description="Seconds since 1970.")
    files: tuple[File, ...] = Field(min_length=1, max_length=100_000)
    requests: Amount | None = Field(None, description="On its first day; by default as many as any item has.")


def with_releases(settings: Settings, releases: Sequence[Release]) -> Settings:
    if not releases:
        return settings
    files = [
        (file.url, title_of(file.url, settings.key) or file.url, file.size, release)
        for release in releases
        for file in release.files
    ]
    objects = pl.DataFrame([file[:3] for file in files], ["url", "item", "size"], orient="row")
    schema = {"item": pl.String, "time": pl.Float64, "requests": pl.Float64}
    rows = pl.DataFrame([(item, release.time, release.requests) for _, item, _, release in files], schema, orient="row")
    if settings.objects is not None:
        objects = pl.concat([read_objects(settings.objects), objects])
    if settings.releases is not None:
        table = read_table(settings.releases, ["item", "time"], ["requests"])
        listed = [table.text("item"), table.times("time", TimeReader()) / SECOND, table.numbers("requests", blank=True)]
        rows = pl.concat([pl.DataFrame(dict(zip(schema, listed, strict=True)), schema, nan_to_null=True), rows])
    tables = {
        "objects": objects.unique("url", keep="last", maintain_order=True),
        "releases": rows.unique(["item", "time"], keep="last", maintain_order=True),
    }
    return settings.model_copy(update={key: Frame(key, table) for key, table in tables.items()})
