"""Matches runs to a filter, forward or inverse: which columns it reads, and what it observes and estimates."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter import AbstractForwardFilter, Filter, InverseFilter
from torchinv.data.columns import Columns
from torchinv.data.logs import read_whole
from torchinv.data.precision import point_out_rounding
from torchinv.data.reader import Dialect, LogReader
from torchinv.data.splits import Log
from torchinv.forward.base import ForwardFilter
from torchinv.inverse.base import ModelInverseFilter
from torchinv.learned.base import LearnedFilter
from torchinv.model.forward_runs import ForwardRuns as ForwardRuns
from torchinv.model.forward_runs import as_forward_runs
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories

RATE_TOLERANCE = 1.25
UNIT_TOLERANCE = 300


def posed(module: Filter, data: Trajectories) -> Trajectories:
    """The runs in the filter's dtype, with what it observes in `a` and what it estimates in `xhat`."""
    if not isinstance(data, Trajectories):
        raise InputError(f"Give the runs as Trajectories, from simulate or read_logs. Got {type(data).__name__}.")
    if isinstance(module, AbstractForwardFilter):
        data = as_forward_runs(module, data)
    return data.to(module.zeros().dtype)


def posed_log(module: Filter, log: Log | Trajectories) -> Log:
    """The same for all the runs that a caller gives, with a warning if the filter's dtype blurs them."""
    data = log.data if isinstance(log, Log) else log
    narrowed = posed(module, data)
    if data.x.dtype == torch.float64:
        point_out_rounding(data, module.zeros().dtype, known_system(module))
    return Log(narrowed, log.run_ids if isinstance(log, Log) else list(map(str, range(len(data)))))


def sequences(module: Filter, data: Trajectories) -> tuple[Tensor, ...]:
    """The filter's positional arguments, from `posed` runs."""
    return (data.x, data.a) if isinstance(module, InverseFilter) else (data.a,)


def known_system(module: Filter) -> System | None:
    return module.system if isinstance(module, ModelInverseFilter | ForwardFilter) else None


def usual_dt(module: Filter) -> float | None:
    if system := known_system(module):
        return system.dt
    return float(module.memory.dt) or None if isinstance(module, LearnedFilter) else None


def open_log(path: Path, columns: Columns, dialect: Dialect, *, forward: bool, labels: bool = True) -> LogReader:
    """A reader of the columns that one kind of filter takes and, with `labels`, of those that it estimates."""
    if forward:
        return LogReader(path, replace(columns, a=[], xhat=[], x=columns.x if labels else []), dialect, ["y"])
    return LogReader(path, columns if labels else replace(columns, xhat=[], y=[]), dialect)


def reader_for(module: Filter, path: Path, columns: Columns, dialect: Dialect, labels: bool = True) -> LogReader:
    reader = open_log(path, columns, dialect, forward=not isinstance(module, InverseFilter), labels=labels)
    for role, size in _sizes(module).items():
        if len(names := reader.columns.names(role)) != size:
            raise InputError(
                f"The filter takes {size} components of {role}, but {reader.path} has {len(names)}: {names!s:.200}. "
                f"Name the right ones in data.columns.{role}."
            )
    return reader


def read_for(module: Filter, path: Path, columns: Columns, dialect: Dialect) -> Log:
    reader = reader_for(module, path, columns, dialect)
    data = read_whole(reader, usual_dt(module))
    log = posed_log(module, Log(data, reader.run_ids))
    gaps = np.empty(0) if data.dt is None else data.dt[:, 1:][data.active[:, 1:]].numpy()
    point_out_mismatches(module, path, not log.data.a.isnan().all(), gaps)
    return log


def point_out_mismatches(module: Filter, path: Path, observes: bool, gaps: np.ndarray) -> None:
    if not observes:
        what, basis = ("action", "x") if isinstance(module, InverseFilter) else ("measurement", "the prior")
        warnings.warn(f"Every {what} in {path} is missing, so the estimates rest on {basis} alone.", stacklevel=1)
    gaps = gaps[gaps > 0]  # a repeated time says nothing about the rate
    if not len(gaps) or not (dt := usual_dt(module)):
        return
    gap = float(np.clip(dt, *np.percentile(gaps, [25, 75])))  # the nearest one that is common in the log
    mismatch = max(gap / dt, dt / gap)
    if isinstance(module, LearnedFilter) and mismatch >= RATE_TOLERANCE:
        problem = f"The filter was trained on steps of {dt:.3g} s"
    elif gap / dt > UNIT_TOLERANCE:
        problem = f"The model's step is {dt:.3g} s"
    else:
        return
    advice = " If its times are not seconds, set data.time_unit." if mismatch > UNIT_TOLERANCE else ""
    warnings.warn(f"{problem}, but {path} has {gap:.3g} s.{advice}", stacklevel=1)


def system_sizes(system: System) -> dict[str, int]:
    sizes = {"x": system.state_dim, "y": system.sensor.space.dim, "u": system.input_dim}
    return sizes | {"a": system.action.space.dim if system.has_action else 0}


def require_fit(system: System, taker: Filter | Mapping[str, int], owner: str) -> None:
    """`taker` is a filter, or the sizes of some of x, a, y and u."""
    sizes = _sizes(taker) if isinstance(taker, Filter) else taker
    own = tuple(system_sizes(system)[role] for role in sizes)
    if own != tuple(sizes.values()):
        raise InputError(
            f"The sizes of ({', '.join(sizes)}) are {own} in the system, but {tuple(sizes.values())} in {owner}."
        )


def _sizes(module: Filter) -> dict[str, int]:
    if isinstance(module, InverseFilter):
        return {"x": module.space.dim, "a": module.action_dim, "u": module.input_dim}
    assert isinstance(module, AbstractForwardFilter)
    return {"y": module.measurement_dim, "u": module.input_dim}
