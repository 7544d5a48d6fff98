"""Reads a log, or a folder of logs, into runs."""

import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchinv.core.errors import InputError
from torchinv.data.columns import NEEDED, VECTORS, Columns
from torchinv.data.table import Table, read_table
from torchinv.systems.trajectories import Trajectories

SUFFIXES = (".csv", ".tsv")
ABSENT = "\0"  # a name that no header can have


@dataclass(frozen=True)
class Log:
    """Runs, and where each input row went."""

    data: Trajectories
    columns: Columns  # with every name spelled out
    files: list[Path]
    run_ids: list[str]
    places: Tensor  # (rows, 2): the run and the step index of each input row, in input order
    keys: dict[str, list[str]]  # the columns that identify each input row, as text


def read_logs(path: str | Path, columns: Columns | None = None, *, first_dt: float | None = None) -> Trajectories:
    """Read a CSV or TSV file, or a folder of them in name order, as float64 runs padded to one length.

    An empty cell is a missing action or label. With a time column, `dt` holds the gaps between rows. A log
    does not show the gap before a run's first row: that is `first_dt`, by default the median gap.
    """
    return read_log(Path(path), columns or Columns(), first_dt).data


def read_log(path: Path, columns: Columns, first_dt: float | None = None, needed: Sequence[str] = NEEDED) -> Log:
    files = _files(path)
    run_column, step, time = (name or ABSENT for name in (columns.run, columns.step, columns.time))
    tables = [read_table(file, [run_column, step, *columns.resolved((), needed).required()]) for file in files]
    columns = columns.resolved({name for table in tables for name in table.header}, needed)
    timed = any(time in table for table in tables)
    runs: dict[str, list[Tensor]] = defaultdict(list)
    origins: list[tuple[Path, str]] = []
    places: list[Tensor] = []
    steps: list[str] = []
    times: list[str] = []
    for table in tables:
        table.require(columns.required() + [time] * timed)
        vectors = _vectors(table, columns, needed)
        clock = _clock(table, time if timed else step)
        place = torch.empty(len(table.rows), 2, dtype=torch.long)
        for run_id, rows in _group(table, run_column).items():
            place[rows, 0], place[rows, 1] = len(origins), torch.arange(len(rows))
            origins.append((table.path, run_id))
            for role, values in vectors.items():
                runs[role].append(values[rows])
            if clock is not None:
                runs["dt"].append(_gaps(table, time if timed else step, clock, rows, timed))
        places.append(place)
        steps += table.text(step) if step in table else map(str, (place[:, 1] + 1).tolist())
        times += table.numerals(time) if timed else []

    gaps = runs.pop("dt", [])
    lengths = torch.tensor([len(x) for x in runs["x"]])
    data = Trajectories(
        **{role: pad_sequence(values, batch_first=True, padding_value=torch.nan) for role, values in runs.items()},
        dt=_step_lengths(gaps, first_dt) if timed else None,
        lengths=lengths if lengths.min() < lengths.max() else None,
        redrawn=0,
    )
    repeats = Counter(run_id for _, run_id in origins)
    run_ids = [run_id if repeats[run_id] == 1 else f"{file.name}/{run_id}" for file, run_id in origins]
    all_places = torch.cat(places)
    keys = {"run": [run_ids[run] for run in all_places[:, 0].tolist()], "k": steps}
    return Log(data, columns, files, run_ids, all_places, keys | ({time: times} if timed else {}))


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"No such file or folder: {path}")
    if not path.is_dir():
        return [path]
    files = sorted(p for p in path.iterdir() if p.suffix.lower() in SUFFIXES and not p.name.startswith("."))
    if not files:
        raise InputError(f"The folder {path} has no {' or '.join(SUFFIXES)} files.")
    return files


def _vectors(table: Table, columns: Columns, needed: Sequence[str]) -> dict[str, Tensor]:
    if not all(columns.names(role) for role in needed):
        raise InputError(f"{' and '.join(f'columns.{role}' for role in needed)} each need at least one name.")
    if columns.xhat and len(columns.xhat) != len(columns.names("x")):
        raise InputError(f"{table.path}: x has the columns {columns.x}, so xhat needs as many, not {columns.xhat}.")
    complete = {"u"} | ({"x"} & set(needed))
    return dict.fromkeys(NEEDED, torch.empty(len(table.rows), 0, dtype=torch.float64)) | {
        role: torch.from_numpy(np.stack([table.numbers(name, role not in complete) for name in names], -1))
        for role in VECTORS
        if (names := columns.names(role))
    }


def _group(table: Table, column: str) -> dict[str, list[int]]:
    run_ids = table.text(column) if column in table else [table.path.stem] * len(table.rows)
    rows = defaultdict(list)
    for row, run_id in enumerate(run_ids):
        if not run_id:
            raise table.error(row, column, "the run's id is missing.")
        rows[unicodedata.normalize("NFC", run_id)].append(row)
    lone = [(run_id, own[0]) for run_id, own in rows.items() if len(own) == 1]
    if lone and len(lone) < len(rows):
        problem = f"run '{lone[0][0]}' has only this row. If it is a typo or a totals row, correct the file."
        warnings.warn(str(table.error(lone[0][1], column, problem)), stacklevel=2)
    return rows


def _clock(table: Table, column: str) -> list[Decimal] | None:
    """Decimals, because the gaps between Unix time stamps lose most of their digits in a float."""
    if column not in table:
        return None
    table.numbers(column, may_be_missing=False)
    return [Decimal(cell) for cell in table.numerals(column)]


def _gaps(table: Table, column: str, clock: list[Decimal], rows: list[int], timed: bool) -> Tensor:
    gaps = []
    for before, row in pairwise(rows):
        gap = clock[row] - clock[before]
        if gap <= 0:
            problem = "Rows must be in order within a run. If the file holds several runs, set data.columns.run."
        elif gap != 1 and not timed:
            problem = "Steps must rise by one. Add the missing rows, or name a time column in data.columns.time."
        else:
            gaps.append(float(gap))
            continue
        raise table.error(row, column, f"{clock[row]} follows {clock[before]}. {problem}")
    return torch.tensor(gaps, dtype=torch.float64)


def _step_lengths(gaps: list[Tensor], first_dt: float | None) -> Tensor | None:
    known = torch.cat(gaps)
    if not len(known):
        return None
    first = known.new_tensor([first_dt or float(known.median())])
    return pad_sequence([torch.cat([first, run]) for run in gaps], batch_first=True, padding_value=torch.nan)
