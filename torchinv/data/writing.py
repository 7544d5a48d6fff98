"""Writes results so that a failure never leaves half a file, or destroys an earlier one."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchinv.data.columns import VECTORS
from torchinv.data.logs import Log
from torchinv.systems.trajectories import Trajectories

FORMULA = re.compile(r"[=@]|[+-](?![\d.,]+(e[+-]?\d+)?$)", re.IGNORECASE)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_runs(path: Path, data: Trajectories) -> None:
    """Write runs under the default column names."""
    active = data.active
    run, row = active.nonzero().unbind(-1)
    keys: dict[str, Any] = {"run": run.tolist(), "k": (row + 1).tolist()}
    if data.dt is not None:
        keys["t"] = data.dt.double().cumsum(1)[active].tolist()
    vectors = {role: getattr(data, role) for role in VECTORS}
    _write(path, keys, {role: values[active] for role, values in vectors.items() if values is not None})


def write_estimates(path: Path, log: Log, mean: Tensor, std: Tensor) -> None:
    """Write one row per row of `log`, in its order."""
    # Spreadsheets would run text that starts like a formula. They show it as it is after an apostrophe.
    keys = {name: [f"'{cell}" if FORMULA.match(cell) else cell for cell in cells] for name, cells in log.keys.items()}
    run, row = log.places.unbind(-1)
    _write(path, keys, {"mean": mean[run, row], "std": std[run, row]})


def _write(path: Path, keys: Mapping[str, Any], vectors: Mapping[str, Tensor]) -> None:
    import pandas as pd

    numbers = {
        f"{name}{index}": component.numpy(force=True)
        for name, values in vectors.items()
        for index, component in enumerate(torch.unbind(values, -1))
    }
    with atomic(path) as temporary:
        separator = "\t" if path.suffix.lower() == ".tsv" else ","
        pd.DataFrame({**keys, **numbers}).to_csv(temporary, index=False, sep=separator, na_rep="nan")
