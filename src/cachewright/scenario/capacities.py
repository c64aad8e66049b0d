"""Capacities of links and egress, read strictly where a plan depends on them."""

from cachewright.errors import quote
from cachewright.formats.quantities import parse_rate
from cachewright.formats.topologies.reader import RateParser
from cachewright.model.notices import Notices

_LEAST_BARE = 1e6  # Bits per second. A smaller number without a unit was surely meant as Mb/s or Gb/s.


def strict_rate_parser(notices: Notices) -> RateParser:
    bare: list[str] = []

    def parse(text: str, mark: str | None = None) -> float:
        negative = text.lstrip().startswith(("-", "−"))
        if negative or not (rate := parse_rate(text, mark)):
            fault = "is negative" if negative else "lets nothing through"
            raise ValueError(f"{fault}. Write a rate such as 10Gbps, or leave it empty for no limit")
        if not text.strip()[-1].isalpha():
            if rate < _LEAST_BARE:
                raise ValueError(f"has no unit. Write one, such as {rate:g}Gbps or {rate:g}Mbps")
            bare.append(text)
            notices.note(f"Capacities with no unit, such as {quote(bare[0])}, are read as bits per second.")
        return rate

    return parse
