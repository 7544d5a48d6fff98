"""Finds the columns of a log that have one value in each run."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from torchinv.data.table import Source, Table, as_number, normalised
from torchinv.model.tags import Tag

CODE = re.compile(r"0\d+")  # such as subject 007


def candidates(sources: Collection[Source], taken: Iterable[str]) -> list[str]:
    """The columns, apart from the `taken` ones, that every file has once, with a plain value in each row."""
    first, left_out = next(iter(sources)), {"", *map(normalised, taken)}
    names = [name for name in first.header if name not in left_out and all(s.is_plain(name) for s in sources)]
    return [first.title(name) if normalised(first.title(name)) == name else name for name in names]


class Tagger:
    """Follows some columns through a log, and lets go of each as soon as it changes within a run."""

    def __init__(self, names: Iterable[str], varying: Mapping[str, str] | None = None) -> None:
        self._cells: dict[str, dict[int, str]] = {name: {} for name in names}
        self.varying = dict(varying or {})  # where each of the others changed

    @property
    def names(self) -> list[str]:
        return list(self._cells)

    def see(self, table: Table, runs: np.ndarray) -> None:
        """`runs` has the number of each row's run."""
        order = runs.argsort(kind="stable")
        is_new_run = np.diff(runs[order]) != 0
        for name, known in list(self._cells.items()):
            cells = table.columns[name]
            cells = (cells if isinstance(cells, np.ndarray) else np.array(cells, dtype=object))[order]
            rows = order[np.flatnonzero(np.append(True, is_new_run | (cells[1:] != cells[:-1])))]
            for row, run, cell in zip(rows, runs[rows].tolist(), spelled(table.only(rows, [name]), name), strict=True):
                first = known.setdefault(run, cell)
                if first != cell and as_tag(first) != as_tag(cell):
                    del self._cells[name]
                    self.varying[name] = str(table.error(row, name, f"'{cell:.40}' follows '{first:.40}' in one run."))
                    break

    def tags(self) -> dict[str, list[Tag]]:
        """Once all rows are seen. A column that some run leaves empty is no tag."""
        found = {name: as_tags([known[run] for run in range(len(known))]) for name, known in self._cells.items()}
        return {name: values for name, values in found.items() if values}


def spelled(table: Table, name: str) -> list[str]:
    """A column's text, in which numbers have decimal points and plain minus signs."""
    cells, mark = table.text(name), "," if table.source.decimal_comma else "."
    plain = {}
    for cell in set(cells):
        numeral = cell.replace(mark, ".").replace("\N{MINUS SIGN}", "-")
        plain[cell] = unicodedata.normalize("NFC", cell) if as_number(numeral) is None else numeral
    return [plain[cell] for cell in cells]


def as_tag(cell: str) -> Tag:
    """A number if the text is one."""
    number = as_number(cell)
    if number is None or not math.isfinite(number):
        return cell
    return int(cell) if cell.lstrip("+-").isdecimal() else number  # A float would round a long id.


def as_tags(cells: Sequence[str]) -> list[Tag] | None:
    """All numbers or all text. None if one is missing. Among words, "none" and "NA" are words too."""
    numbers = [as_number(cell) for cell in cells]
    if "" in cells or (None not in numbers and any(number != number for number in numbers)):
        return None
    values = list(map(as_tag, cells))
    is_text = any(isinstance(value, str) for value in values) or any(map(CODE.fullmatch, cells))
    return list(cells) if is_text else values
