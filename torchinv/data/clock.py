"""Turns a time column into seconds. They are decimals, because a float drops the last digits of a Unix time."""

import math
import re
import statistics
from abc import ABC, abstractmethod
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise

from torchinv.data.durations import UNIT_NAMES, UNITS, duration
from torchinv.data.table import MISSING, MISSING_PROBLEM, ROS_TIME, Table, as_number, normalised

LATEST_UNIX_SECOND = 10**11  # in the year 5138. In milliseconds, it is in 1973.
MIN_ROS_GAP = 10**4  # As seconds it would be hours, so such gaps are nanoseconds.
SPREADSHEET_DAYS = (25_569, 73_051)  # the years 1970 to 2099
USUAL_PERIODS = [digits * 10.0**power for digits in (1, 2, 2.5, 4, 5) for power in range(-6, 0)]  # in seconds
USUAL_MINUTES = (2, 3, 5, 10, 15, 20, 30, 60, 120, 240)
DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%y.%m.%d"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%a, %d %b %Y"),
    "",  # a time of day alone
)
STAMP = re.compile(
    r"(?P<day>.*?)(?:(?:^|[\s,T_]+)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?)?)?",
    re.IGNORECASE | re.DOTALL,
)
MAX_STAMP_LENGTH = 80


class Clock(ABC):
    """Reads one file's time column."""

    guessed_unit: str | None = None
    doubt = ""  # a warning about that guess

    def __init__(self, column: str) -> None:
        self.column = column

    def text(self, table: Table) -> list[str]:
        return table.text(self.column)

    @abstractmethod
    def seconds(self, table: Table) -> list[Decimal]: ...


def clock_for(first: Table, column: str, unit: str | None, date_format: str | None, earlier_guess: str | None) -> Clock:
    """The reader of a file's time column, given its first rows, and the unit guessed for the files before it."""
    if first.holds_durations(column):
        return NumberClock(column)
    cell = first.text(column)[0]
    is_date = date_format and _spelled_out(cell, date_format)
    if as_number(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")) is not None and not is_date:
        if unit := unit or UNIT_NAMES.get(first.source.units.get(normalised(column), "").casefold()):
            return NumberClock(column, UNITS[unit])
        unit, doubt = _likely_unit(first, column, earlier_guess)
        clock = NumberClock(column, UNITS[unit])
        clock.guessed_unit, clock.doubt = unit, doubt and str(first.error(0, column, f"{cell} {doubt}"))
        return clock
    if duration(cell) is not None and not is_date:
        return Stopwatch(column)
    return Calendar(first, column, date_format)


class NumberClock(Clock):
    def __init__(self, column: str, unit: Decimal = UNITS["s"]) -> None:
        super().__init__(column)
        self.unit = unit

    def text(self, table: Table) -> list[str]:
        return table.numerals(self.column)

    def seconds(self, table: Table) -> list[Decimal]:
        table.numbers(self.column, may_be_missing=False)
        return [Decimal(cell) * self.unit for cell in self.text(table)]


def _likely_unit(table: Table, column: str, earlier_guess: str | None) -> tuple[str, str]:
    """The unit, and what to warn of."""
    values = sorted(set(NumberClock(column).seconds(table)))
    gaps = [later - earlier for earlier, later in pairwise(values)]
    if normalised(table.source.title(column)) == ROS_TIME and gaps and statistics.median(gaps) >= MIN_ROS_GAP:
        return "ns", ""
    if SPREADSHEET_DAYS[0] <= values[0] and values[-1] < SPREADSHEET_DAYS[1]:
        return ("days", "") if earlier_guess == "days" else _days_or_seconds(sorted(map(float, gaps)))
    unit = next((name for name in ("s", "ms", "us") if abs(values[-1]) * UNITS[name] < LATEST_UNIX_SECOND), "ns")
    is_doubtful = unit in ("ms", "us")  # or nanoseconds since a machine started
    return unit, f"is read as Unix time in {unit}. Set data.time_unit to s, ms, us or ns." if is_doubtful else ""


def _days_or_seconds(gaps: list[float]) -> tuple[str, str]:
    """45000.5 is a spreadsheet's noon in March 2023, and the seconds from midnight to 12:30. The gaps may tell."""
    if not gaps or (gap := gaps[len(gaps) // 2]) > 31:
        return "s", ""
    quartiles = gaps[len(gaps) // 4], gaps[3 * len(gaps) // 4]
    period = next((p for p in USUAL_PERIODS if all(abs(quartile / p - 1) < 0.03 for quartile in quartiles)), None)
    if period and 1e-3 <= period <= 0.2:
        return "s", ""
    in_whole_seconds = gaps[0] < 1e-3 and all(abs(math.remainder(86400 * each, 1)) < 0.01 for each in gaps)
    in_usual_minutes = any(abs(1440 * gap / minutes - 1) < 0.005 for minutes in USUAL_MINUTES)
    if not period and (gap < 1e-3 or in_whole_seconds or in_usual_minutes):
        return "days", "is read as a spreadsheet's date, in days. Set data.time_unit to days or s."
    return "s", "is read as seconds, but may be a spreadsheet's date. Set data.time_unit to days or s."


class Stopwatch(Clock):
    """Reads durations, and times of day as durations since midnight."""

    def seconds(self, table: Table) -> list[Decimal]:
        times = []
        for row, cell in enumerate(self.text(table)):
            if (time := duration(cell)) is None:
                problem = f"'{cell:.40}' is not a duration or a time of day with no time zone, as the first row's is."
                raise table.error(row, self.column, MISSING_PROBLEM if cell.casefold() in MISSING else problem)
            times.append(time)
        return times


class Calendar(Clock):
    """Reads dates in the one format that fits the whole column."""

    def __init__(self, first: Table, column: str, date_format: str | None) -> None:
        super().__init__(column)
        self.given = date_format
        self.has_zone = _parts(first.text(column)[0])["zone"] is not None
        self.formats = [re.split(r"[\s,T_]*%[HI]", date_format)[0]] if date_format else list(DATE_FORMATS)
        if not date_format:
            self._narrow(first)
        if len(self.formats) > 1:
            self._settle(first)

    def seconds(self, table: Table) -> list[Decimal]:
        return [self._seconds(table, row, cell) for row, cell in enumerate(self.text(table))]

    def _narrow(self, table: Table) -> None:
        for row, cell in enumerate(self.text(table)):
            day = _parts(cell)["day"]
            self.formats = [form for form in self.formats if cell and _day(day, form)]
            if not self.formats:
                raise table.error(row, self.column, self._problem(cell))

    def _settle(self, first: Table) -> None:
        """A later date, such as the 13th, may tell the day from the month."""
        for table in first.source.tables([self.column]):
            self._narrow(table)
            if len(self.formats) == 1:
                return
        for table in first.source.tables([self.column]):
            for row, cell in enumerate(self.text(table)):
                if len({_day(_parts(cell)["day"], form) for form in self.formats}) > 1:
                    options = " or ".join(f"data.date_format={form}" for form in self.formats)
                    raise table.error(row, self.column, f"the date '{cell}' is ambiguous. Set {options}")

    def _seconds(self, table: Table, row: int, cell: str) -> Decimal:
        parts = _parts(cell)
        day, hour = _day(parts["day"], self.formats[0]), int(parts["hour"] or 0)
        if not cell or day is None or hour > (12 if parts["half"] else 23):
            if self.given and (moment := _spelled_out(cell, self.given)):
                return UNITS["us"] * ((moment - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1))
            raise table.error(row, self.column, self._problem(cell))
        if (parts["zone"] is not None) != self.has_zone:
            raise table.error(row, self.column, f"'{cell}' is ambiguous, since only some rows have a time zone.")
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
        ahead = (60 * int(parts["hours"] or 0) + int(parts["minutes"] or 0)) * (-1 if parts["sign"] == "-" else 1)
        minutes = 60 * (24 * (day - date(1970, 1, 1)).days + hour) + int(parts["minute"] or 0) - ahead
        return 60 * minutes + Decimal((parts["second"] or "0").replace(",", "."))

    def _problem(self, cell: str) -> str:
        if cell.casefold() in MISSING:
            return MISSING_PROBLEM
        if self.given:
            return f"'{cell:.40}' does not match data.date_format={self.given}"
        return f"'{cell:.40}' is not a number, or a date in the column's format. Give that in data.date_format."


def _parts(cell: str) -> re.Match[str]:
    match = STAMP.fullmatch(cell[:MAX_STAMP_LENGTH])
    assert match  # at worst, all of it is taken for the day
    return match


@lru_cache(maxsize=1024)
def _day(text: str, form: str) -> date | None:
    moment = _spelled_out(text, form)
    return moment and moment.date()


def _spelled_out(text: str, form: str) -> datetime | None:
    try:
        moment = datetime.strptime(text, form)
    except (ValueError, re.error):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
