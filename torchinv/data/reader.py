"""Reads and checks the rows of a log, a block at a time."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchinv.core.errors import InputError
from torchinv.core.limits import require_dim, require_states
from torchinv.data.clock import UNITS, Calendar, NumberClock, clock_for
from torchinv.data.columns import LABELS, NEEDED, VECTORS, Columns
from torchinv.data.files import log_files, open_source
from torchinv.data.table import Source, Table, normalised


@dataclass(frozen=True)
class Dialect:
    """What a file may not show about itself. `read_logs` describes the fields."""

    encoding: str | None = None
    time_unit: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *UNITS):
            raise InputError(f"time_unit must be one of {', '.join(UNITS)}, got {self.time_unit!r}.")
        if self.date_format is not None and not (isinstance(self.date_format, str) and "%" in self.date_format):
            raise InputError(f"date_format must be a format such as %d/%m/%Y, got {self.date_format!r}.")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError) as error:
            raise InputError(f"encoding must be a name such as cp1251 or shift_jis, got {self.encoding!r}.") from error


class Rows(NamedTuple):
    """Consecutive rows of a file."""

    runs: np.ndarray  # the number of each row's run
    steps: np.ndarray  # its index within that run
    values: np.ndarray  # (rows, width): the components of each of the reader's `widths`
    keys: dict[str, list[str]]  # the step and the time, as the file spells them


@dataclass(slots=True)
class _Run:
    number: int
    place: int  # of its first row
    length: int = 0
    last_time: Decimal | None = None
    last_text: str = ""


class LogReader:
    """Making one reads the headers. `lengths` and `run_ids` are complete once `blocks` has run to its end.

    Every file must have the `needed` vectors. None takes those that the log's columns suggest.
    """

    def __init__(self, path: Path, columns: Columns, dialect: Dialect, needed: Sequence[str] | None = NEEDED) -> None:
        self.path, self.files, self.dialect = path, log_files(path), dialect
        required = columns.resolved((), needed or (*NEEDED, "y"))
        self.sources = [open_source(file, required, dialect.encoding) for file in self.files]
        header = {name for source in self.sources for name in source.header}
        needed = needed or columns.usual_needs(header)
        self.columns = columns = columns.resolved(header, needed)
        self.time = columns.time if columns.time and any(columns.time in source for source in self.sources) else None
        labels = [columns.names(role) for role in LABELS if role not in needed]
        labels = [names for names in labels if header.issuperset(map(normalised, names))]
        inputs = {name for role in (*needed, "a", "u") for name in columns.names(role)}
        for source in self.sources:
            # A file may leave out a whole label that others have. Part of one is more likely a slip.
            absent = {
                name for names in labels if not any(name in source for name in set(names) - inputs) for name in names
            }
            source.require([name for name in columns.required() if name in inputs or name not in absent])
            source.require([self.time] if self.time else [])
        if not all(columns.names(role) for role in needed):
            raise InputError(f"{' and '.join(f'columns.{role}' for role in needed)} each need at least one name.")
        if columns.x and columns.xhat and len(columns.xhat) != len(columns.names("x")):
            raise InputError(f"{path}: x has the columns {columns.x}, so xhat needs as many, not {columns.xhat}.")
        self.complete = {"u"} | ({"x"} & set(needed))
        # "dt" is the time since the run's previous row, and NaN in its first.
        self.widths = {role: len(columns.names(role)) for role in VECTORS} | {"dt": int(bool(self.time))}
        for role, width in self.widths.items():
            (require_states if role == "x" else require_dim)(f"The number of {role} columns in {path}", width, 0)
        self.lengths: list[int] = []
        self._origins: list[tuple[Path, str]] = []
        self._time_unit: Decimal | None = None

    @property
    def run_ids(self) -> list[str]:
        repeats = Counter(run_id for _, run_id in self._origins)
        return [run_id if repeats[run_id] == 1 else f"{file.name}/{run_id}" for file, run_id in self._origins]

    def blocks(self) -> Iterator[Rows]:
        self.lengths, self._origins = [], []
        for source in self.sources:
            yield from self._read(source)

    def _read(self, source: Source) -> Iterator[Rows]:
        run_column, step = (name if name and name in source else None for name in (self.columns.run, self.columns.step))
        vectors = [(name, role not in self.complete) for role in VECTORS for name in self.columns.names(role)]
        names = [name for name in (run_column, step, self.time) if name] + [
            name for name, _ in vectors if name in source
        ]
        runs: dict[str, _Run] = {}
        clock: NumberClock | Calendar | None = NumberClock(step) if step and not self.time else None
        for table in source.tables(names):
            values = [
                table.numbers(name, may_be_missing) if name in source else np.full(len(table), np.nan)
                for name, may_be_missing in vectors
            ]
            if self.time and clock is None:
                clock = self._clock(table, self.time)
            owners, steps = self._owners(table, run_column, runs), []
            for run in owners:
                steps.append(run.length)
                run.length += 1
            keys = {"k": table.text(step) if step else [str(index + 1) for index in steps]}
            if clock is not None:
                gaps = self._gaps(table, clock, owners)
                if self.time:
                    keys[self.time] = clock.text(table)
                    values.append(gaps)
            yield Rows(np.array([run.number for run in owners]), np.array(steps), np.stack(values, -1), keys)
        self.lengths += [run.length for run in runs.values()]
        self._origins += [(source.path, run_id) for run_id in runs]
        if run_column:
            _point_out_odd_ids(source, run_column, runs)

    def _clock(self, first: Table, column: str) -> NumberClock | Calendar:
        clock = clock_for(first, column, self.dialect.time_unit, self.dialect.date_format)
        if isinstance(clock, NumberClock):
            self._time_unit = self._time_unit or clock.unit
            if clock.unit != self._time_unit:
                raise first.error(0, column, "the times seem to have another unit than before. Set data.time_unit.")
        return clock

    def _owners(self, table: Table, column: str | None, runs: dict[str, _Run]) -> list[_Run]:
        owners = []
        for row, cell in enumerate(table.text(column) if column else [table.source.path.stem] * len(table)):
            if column and not cell:
                raise table.error(row, column, "the run's id is missing.")
            run_id = unicodedata.normalize("NFC", cell)
            if run_id not in runs:
                runs[run_id] = _Run(len(self.lengths) + len(runs), table.places[row])
            owners.append(runs[run_id])
        return owners

    def _gaps(self, table: Table, clock: NumberClock | Calendar, owners: list[_Run]) -> np.ndarray:
        gaps = []
        for row, (run, time, text) in enumerate(zip(owners, clock.seconds(table), clock.text(table), strict=True)):
            gap = np.nan if run.last_time is None else float(time - run.last_time)
            if gap <= 0:
                problem = "Rows must be in order within a run. If the file holds several runs, set data.columns.run."
            elif gap != 1 and run.last_time is not None and not self.time:
                problem = "Steps must rise by one. Add the missing rows, or name a time column in data.columns.time."
            else:
                gaps.append(gap)
                run.last_time, run.last_text = time, text
                continue
            raise table.error(row, clock.column, f"{text} follows {run.last_text}. {problem}")
        return np.array(gaps)


def _point_out_odd_ids(source: Source, column: str, runs: dict[str, _Run]) -> None:
    lone = [run_id for run_id, run in runs.items() if run.length == 1]
    if 0 < len(lone) < len(runs):
        problem = f"run '{lone[0]}' has only this row. If it is a typo or a totals row, correct the file."
        warnings.warn(str(source.error(runs[lone[0]].place, column, problem)), stacklevel=2)
    if source.guessed_encoding and (accented := [run_id for run_id in runs if not run_id.isascii()]):
        problem = f"'{accented[0]}' is read as {source.guessed_encoding}. If that garbles it, set data.encoding."
        warnings.warn(str(source.error(runs[accented[0]].place, column, problem)), stacklevel=2)
