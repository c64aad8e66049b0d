"""Numbers as people read them."""

import math
from datetime import UTC, datetime, timedelta


def number(value: float) -> str:
    """Three significant digits, or a whole number with separators."""
    if not math.isfinite(value):
        return "∞" if value > 0 else "–"
    if abs(value) >= 1e15:
        return f"{value:.4g}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def scaled(value: float, unit: str = "", digits: int = 3) -> str:
    """With a decimal prefix: `1.5 GB`, `20 Mbit/s`, or `3.2M` without a unit."""
    if not math.isfinite(value):
        return number(value)
    power = 0
    while abs(value) >= 999.5 and power < 6:
        value, power = value / 1000, power + 1
    prefix = " kMGTPE"[power].strip()
    return f"{value:.{digits}g} {prefix}{unit}" if unit else f"{value:.{digits}g}{prefix}"


def percent(share: float, digits: int = 1) -> str:
    return f"{share:.{digits}%}" if math.isfinite(share) else "–"


def duration(seconds: float) -> str:
    for name, length in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= length:
            return count(round(seconds / length, 1), name)
    return count(round(seconds, 1), "second")


def iso_time(seconds: float) -> str:
    """Seconds since 1970, to the second."""
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=math.floor(seconds))).isoformat()[:-6] + "Z"


def moment(seconds: float) -> str:
    return iso_time(seconds)[:16].replace("T", " ") + " UTC"


def count(amount: float, noun: str, plural: str = "") -> str:
    """`1 line`, `2,000 lines`."""
    digits = f"{amount:,.0f}" if amount == round(amount) else f"{amount:,}"
    return f"{digits} {noun if amount == 1 else plural or noun + 's'}"
