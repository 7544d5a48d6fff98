"""Chooses the rows of a log by the values in some columns."""

import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.core.errors import InputError
from torchinv.data.table import TRUTH, Table, as_number
from torchinv.data.tagging import as_tag, spelled

EXAMPLE = "{subject: ann, width: [11, 13], k: {min: 5, max: 50}}"
SHOWN_VALUES = 8


class Condition:
    """On one column: a value, a list of values, or a range that includes its ends."""

    def __init__(self, column: str, wanted: Any) -> None:
        self.column, self.range = column, None
        wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
        if isinstance(wanted, Mapping):
            self.range, self.values = (wanted.get("min", -math.inf), wanted.get("max", math.inf)), []
            is_valid = (
                bool(wanted) and set(wanted) <= {"min", "max"} and all(isinstance(end, Real) for end in self.range)
            )
        else:
            self.values = list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]
            is_valid = bool(self.values) and all(isinstance(value, str | Real) for value in self.values)
        if not is_valid:
            raise InputError(f"where.{column} must be a value, a list or a range, as in {EXAMPLE}. Got {wanted!r:.60}.")
        self.values = [unicodedata.normalize("NFC", v) if isinstance(v, str) else v for v in self.values]
        self.unmet = set(self.values)
        self.examples: dict[str, None] = {}
        self.lookalike: str | None = None  # the first cell that fails, and may be a wanted word mistyped
        self._words = {_letters(v) for v in self.values if isinstance(v, str) and as_number(v) is None}

    def holds(self, table: Table) -> np.ndarray:
        cells = spelled(table, self.column)
        verdicts = dict.fromkeys(cells, False)
        self.examples = dict.fromkeys([*self.examples, *verdicts][: SHOWN_VALUES + 1])
        wanted = set(self.values)
        for cell in verdicts:
            if self.range is None:
                matches = wanted & {cell, as_tag(cell), TRUTH.get(cell.casefold())}
                verdicts[cell] = bool(matches)
                self.unmet -= matches
                if not matches and self._words and _letters(cell) in self._words:
                    self.lookalike = self.lookalike or str(table.error(cells.index(cell), self.column, f"'{cell:.40}'"))
            elif (number := as_number(cell)) is None:
                problem = f"'{cell:.40}' is not a number, so where cannot compare it with min and max."
                raise table.error(cells.index(cell), self.column, problem)
            else:
                verdicts[cell] = self.range[0] <= number <= self.range[1]
        return np.fromiter(map(verdicts.__getitem__, cells), bool, len(cells))

    def __str__(self) -> str:
        shown = ", ".join(f"'{cell:.20}'" for cell in list(self.examples)[:SHOWN_VALUES])
        return f"The column '{self.column}' has {shown}{', ...' if len(self.examples) > SHOWN_VALUES else '.'}"


def _letters(text: str) -> str:
    return re.sub(r"[\s_.,;:'\"]", "", unicodedata.normalize("NFKC", text).casefold())


class Where:
    """A row is chosen if it meets every condition. A column whose condition is None has none."""

    def __init__(self, wanted: Mapping[str, Any] | None) -> None:
        wanted = {} if wanted is None else wanted
        if not isinstance(wanted, Mapping) or not all(isinstance(name, str) for name in wanted):
            raise InputError(f"where must map column names to values, as in {EXAMPLE}. Got {wanted!r:.60}.")
        self.conditions = [Condition(name, values) for name, values in wanted.items() if values is not None]
        self.names = [condition.column for condition in self.conditions]
        self.left_out = 0

    def chosen(self, table: Table) -> np.ndarray:
        chosen = np.ones(len(table), bool)
        for condition in self.conditions:
            chosen &= condition.holds(table)
        self.left_out += int((~chosen).sum())
        return chosen

    def report(self, path: Path, has_rows: bool) -> None:
        """Once all rows are seen."""
        if not has_rows:
            raise InputError(f"where leaves no row of {path}. {' '.join(map(str, self.conditions))}")
        for condition in self.conditions:
            if condition.lookalike:
                problem = "is left out, since where needs the same spelling. If it means the same, list it too."
                warnings.warn(f"{condition.lookalike} {problem}", stacklevel=2)
            if condition.unmet:
                values = " or ".join(sorted(map(repr, condition.unmet)))
                warnings.warn(f"where: no row of {path} has the value {values:.200}. {condition}", stacklevel=2)
