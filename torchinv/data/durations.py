"""Reads spans of time, as pandas, Python, Polars, stopwatches and ISO 8601 spell them."""

import re
from decimal import Decimal

UNITS = {
    "s": Decimal(1),
    "ms": Decimal("1e-3"),
    "us": Decimal("1e-6"),
    "ns": Decimal("1e-9"),
    "minutes": Decimal(60),
    "hours": Decimal(3600),
    "days": Decimal(86400),
}
SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis millisecond milliseconds",
    "us": "us \N{GREEK SMALL LETTER MU}s usec micros microsecond microseconds",
    "ns": "ns nsec nanos nanosecond nanoseconds",
    "minutes": "min mins minute minutes",
    "hours": "h hr hrs hour hours",
    "days": "d day days",
}
UNIT_NAMES = {spelling: unit for unit, spellings in SPELLINGS.items() for spelling in spellings.split()}
NUMBER = r"\d+(?:[.,]\d+)?"
CLOCK = re.compile(r"(?:([+-]?\d+) days?,? )?([+-]?)(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
ISO = re.compile(rf"p(?=.*\d)(?:({NUMBER})d)?(?:t(?:({NUMBER})h)?(?:({NUMBER})m)?(?:({NUMBER})s)?)?")
TERM = re.compile(rf"({NUMBER}) ?([^\W\d_]+) ?")


def duration(cell: str) -> Decimal | None:
    """In seconds, or None for other text."""
    cell = cell.casefold()
    if match := CLOCK.fullmatch(cell):
        days, sign, hours, minutes, seconds = match.groups()
        if seconds is None and int(hours) > 23:  # 45:30 may well be minutes and seconds
            return None
        time = 60 * (60 * int(hours) + int(minutes)) + _decimal(seconds or "0")
        return 86400 * int(days or 0) + (-time if sign == "-" else time)
    size = cell.removeprefix("-")
    if match := ISO.fullmatch(size):
        terms = [(number, unit) for number, unit in zip(match.groups(), "dhms", strict=True) if number]
    elif not (terms := TERM.findall(size)) or TERM.sub("", size):
        return None
    names = UNIT_NAMES | {"m": "minutes"}
    if not all(unit in names for _, unit in terms):
        return None
    total = sum((_decimal(number) * UNITS[names[unit]] for number, unit in terms), Decimal(0))
    return total if size == cell else -total


def _decimal(number: str) -> Decimal:
    return Decimal(number.replace(",", "."))
