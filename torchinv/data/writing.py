"""Writes results so that a failure never leaves half a file, or destroys an earlier one."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data.columns import VECTORS
from torchinv.model.trajectories import Trajectories

FORMULA = re.compile(r"[\t\r]|\s*(?:[=@]|[+-](?![\d.,]+(e[+-]?\d+)?$))", re.IGNORECASE)
TEMPORARY_NAME = ".{name}.{process}.tmp"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(TEMPORARY_NAME.format(name=path.name, process=os.getpid()))
    try:
        yield temporary
        with temporary.open("rb+") as file:  # or a power cut could leave the new name on an empty file
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_runs(path: Path, data: Trajectories) -> None:
    """Write runs under the default column names."""
    active = data.active
    run, row = active.nonzero().unbind(-1)
    columns: dict[str, Any] = {"run": run.tolist(), "k": (row + 1).tolist()}
    if data.dt is not None:
        columns["t"] = data.dt.double().cumsum(1)[active].tolist()
    for role in VECTORS:
        if (values := getattr(data, role)) is not None:
            columns |= numbered(role, values[active].numpy(force=True))
    write_table(path, [columns])


def numbered(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}{index}": component for index, component in enumerate(values.T)}


def as_plain_text(cell: str) -> str:
    """Spreadsheets would run text that starts like a formula. They show it as it is after an apostrophe."""
    return f"'{cell}" if FORMULA.match(cell) else cell


def write_table(path: Path, blocks: Iterable[Mapping[str, Any]]) -> None:
    """Write blocks of rows, each given by its columns, as CSV, or as TSV if the name says so."""
    import pandas as pd

    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for index, columns in enumerate(blocks):
            frame = pd.DataFrame({as_plain_text(name): cells for name, cells in columns.items()})
            frame.to_csv(file, index=False, header=index == 0, sep=separator, na_rep="nan")
