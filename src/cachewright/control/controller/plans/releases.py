"""Releases that the operator announces, and their place in the scenario."""

from collections.abc import Collection, Sequence

import polars as pl
from pydantic import Field

from cachewright.control.protocol.fields import Amount, Message, Moment, Url
from cachewright.errors import InputError, quote
from cachewright.model.naming import TitleKeys, title_of
from cachewright.model.tenant import host_of


class File(Message):
    url: Url
    size: Amount


class Release(Message):
    time: Moment = Field(description="Seconds since 1970.")
    files: tuple[File, ...] = Field(min_length=1, max_length=100_000)
    requests: Amount | None = Field(None, description="On its first day; by default as many as any item has.")


def titles_of_release(release: Release, hosts: Collection[str], keys: TitleKeys) -> list[str]:
    titles = set()
    for file in release.files:
        if (title := title_of(file.url, keys)) is None or host_of(file.url) not in hosts:
            raise InputError(
                f"{quote(file.url)} is not a tenant's host followed by a path, or its title is too long. "
                "Write the host's own name, and no alias."
            )
        titles.add(title)
    return sorted(titles)


def as_tables(releases: Sequence[Release], keys: TitleKeys) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return them as rows of `objects` and of `releases`."""
    rows = [
        (file.url, title_of(file.url, keys) or file.url, file.size, release.time, release.requests)
        for release in releases
        for file in release.files
    ]
    schema = {"url": pl.String, "item": pl.String, "size": pl.Float64, "time": pl.Float64, "requests": pl.Float64}
    table = pl.DataFrame(rows, schema, orient="row")
    return table.select("url", "item", "size"), table.select("item", "time", "requests")
