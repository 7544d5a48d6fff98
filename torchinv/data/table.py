"""Reads one delimited text file as cells that know their line."""

import codecs
import csv
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchinv.core.errors import InputError

DELIMITERS = ",;\t|"
MISSING = {"", "nan", "na", "n/a", "null", "none"}
HEADER_SEARCH_LINES = 50


def normalised(name: str) -> str:
    return name.strip().casefold()


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # normalised
    rows: list[list[str]]
    lines: list[int]  # where each row is in the file
    decimal_comma: bool

    def __contains__(self, name: str) -> bool:
        return normalised(name) in self.header

    def error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}, column '{column}': {problem}")

    def require(self, names: Sequence[str]) -> None:
        if missing := [name for name in names if name not in self]:
            raise InputError(
                f"{self.path} has no column {', '.join(map(repr, missing))}. It has: {', '.join(self.header):.400}. "
                "Map other names with data.columns, for example 'data.columns.x=[px,py]'."
            )

    def text(self, name: str) -> list[str]:
        if self.header.count(normalised(name)) > 1:
            raise InputError(f"{self.path} has more than one column named '{name}'.")
        index = self.header.index(normalised(name))
        return [row[index].strip() for row in self.rows]

    def numerals(self, name: str) -> list[str]:
        """The cells of a number column, with decimal points."""
        cells = self.text(name)
        comma = next((row for row, cell in enumerate(cells) if "," in cell), None)
        if not self.decimal_comma or comma is None:
            return cells
        if any("." in cell for cell in cells):
            raise self.error(comma, name, f"'{cells[comma]}' is ambiguous, since the column also has points.")
        return [cell.replace(",", ".") for cell in cells]

    def numbers(self, name: str, may_be_missing: bool) -> np.ndarray:
        cells = self.numerals(name)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = float(cell)
            except ValueError:
                if cell.casefold() not in MISSING:
                    raise self.error(row, name, f"'{cell:.40}' is not a number.") from None
                values[row] = np.nan
        if np.isinf(values).any():
            raise self.error(int(np.isinf(values).argmax()), name, "the value is infinite.")
        if not may_be_missing and np.isnan(values).any():
            problem = "the value is missing. Only actions, measurements and labels may be."
            raise self.error(int(np.isnan(values).argmax()), name, problem)
        return values


def read_table(path: Path, expected: Collection[str]) -> Table:
    """Read `path`. The header is the early line that has most of the `expected` names."""
    lines = io.StringIO(_decode(path), newline="").readlines()
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty.")
    try:
        start, delimiter = _find_header(lines[:HEADER_SEARCH_LINES], {normalised(name) for name in expected})
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
        header = [normalised(name) for name in next(reader)]
        numbered = [(start + reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"{path} is not a valid CSV file: {error}.") from error
    named = max((index + 1 for index, name in enumerate(header) if name), default=0)
    for line, row in numbered:
        if len(row) < named or any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(row)} cells, but the header has {len(header)}.")
    if not numbered:
        raise InputError(f"{path} has a header but no rows.")
    return Table(path, header, [row for _, row in numbered], [line for line, _ in numbered], delimiter != ",")


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the log as a UTF-8 CSV file.") from error
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the log as a UTF-8 CSV file.")
    return text


def _find_header(lines: list[str], expected: set[str]) -> tuple[int, str]:
    def score(candidate: tuple[int, str]) -> tuple[int, int]:
        cells = next(csv.reader([lines[candidate[0]]], delimiter=candidate[1], skipinitialspace=True), [])
        return len(expected.intersection(map(normalised, cells))), len(cells)

    return max(((start, delimiter) for start in range(len(lines)) for delimiter in DELIMITERS), key=score)
