"""What `predict` writes: the rows of its table, and the picture of a run."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.data.spool import DiskMatrix, Spool
from torchinv.data.writing import as_plain_text
from torchinv.training.matching import is_inverse, usual_dt
from torchinv.training.pictures import MAX_ROWS, run_figure, save_figure
from torchinv.training.scoring import Track


def headings(names: Sequence[str], dim: int, named: bool) -> list[str]:
    """Of the means, and then of the standard deviations."""
    if not isinstance(named, bool):
        raise InputError(f"named must be true or false, got {named!r}. The names are those of data.columns.x.")
    if named and not len(names) == len(set(names)) == dim:
        raise InputError(f"named=true needs {dim} different names in data.columns.x, got {list(names)!s:.200}.")
    endings = [f"_{name}" for name in names] if named else range(dim)
    return [f"{kind}{ending}" for kind in ("mean", "std") for ending in endings]


def chosen_run(run_ids: Sequence[str], run_id: str | int | None) -> int:
    if run_id is not None and str(run_id) not in run_ids:
        raise InputError(f"There is no run '{run_id}' for plot_run. The log has {', '.join(run_ids[:50]):.300}.")
    return 0 if run_id is None else run_ids.index(str(run_id))


def output_rows(
    log: Spool, estimates: DiskMatrix, run_ids: Sequence[str], titles: Sequence[str]
) -> Iterator[dict[str, Any]]:
    plain_ids = list(map(as_plain_text, run_ids))
    for rows, positions in log.blocks():
        keys = {name: list(map(as_plain_text, cells)) for name, cells in rows.keys.items()}
        mean, std = np.split(estimates[positions], 2, -1)
        columns = dict(zip(titles, [*_uncentred(mean, log, positions).T, *std.T], strict=True))
        yield {"run": [plain_ids[run] for run in rows.runs], **keys, **columns}


def save_run(
    path: Path, module: Filter, log: Spool, estimates: DiskMatrix, run: int, title: str, names: Sequence[str]
) -> None:
    data, positions = log.piece(np.array([run]), 0, MAX_ROWS, usual_dt(module))
    mean, std = np.split(estimates[positions], 2, -1)
    x = _uncentred(data.x[0].numpy(), log, positions) if is_inverse(module) else None
    track = Track(*map(torch.from_numpy, (_uncentred(mean, log, positions), std, np.isfinite(mean + std).all(-1))))
    dt, rows = None if data.dt is None else data.dt[0], int(log.lengths[run])
    save_figure(run_figure(track, None, x, title, names, module.space.angles, dt=dt, rows=rows), path)


def _uncentred(states: np.ndarray, log: Spool, positions: np.ndarray) -> np.ndarray:
    """With each run's mean of x added back, if that was subtracted."""
    if origins := {index: means for (role, index), means in log.shaped.origins.items() if role == "x"}:
        states, runs = states.astype(np.float64), log.shaped.run_of(positions)
        for index, means in origins.items():
            states[:, index] += means[runs]
    return states
