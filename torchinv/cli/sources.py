"""Where a command's runs come from: a simulation or logs."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError, require_count
from torchinv.core.filter import InverseFilter
from torchinv.data.columns import Columns
from torchinv.data.logs import read_whole
from torchinv.data.precision import point_out_rounding
from torchinv.data.reader import LogReader
from torchinv.data.splits import NAMES, Log, Splits
from torchinv.forward.base import ForwardFilter
from torchinv.inverse.base import ModelInverseFilter
from torchinv.learned.base import LearnedFilter
from torchinv.model.simulation import simulate
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.building import build, build_system

RATE_TOLERANCE = 1.25
UNIT_TOLERANCE = 300


def configured_system(settings: Settings) -> System | None:
    system = build_system(settings["system"], trust=settings.trust or "system" in settings.typed)
    return None if system is None else system.to(settings.dtype)


def required_system(settings: Settings) -> System:
    system = configured_system(settings)
    if system is None:
        raise InputError("There is nothing to simulate with system=none. Choose a system, or give data.path=.")
    return system


def build_attacker(settings: Settings, system: System, spec: dict[str, Any] | None = None) -> ForwardFilter:
    """The attacker that `spec` describes, by default the `forward` setting."""
    trust = settings.trust or spec is not None or "forward" in settings.typed
    attacker = build(spec or settings["forward"], {"system": system}, trust=trust)
    if not isinstance(attacker, ForwardFilter):
        raise InputError(f"An attacker must be a forward filter, got {type(attacker).__name__}.")
    return attacker.to(settings.dtype)


def simulated(settings: Settings, runs: int, steps: int | None, seed: int) -> Trajectories:
    system = required_system(settings)
    return simulate(system, build_attacker(settings, system), runs, steps, seed)


def split_plan(settings: Settings, name: str) -> tuple[int, int | None, int]:
    """A split's runs, steps and seed. With a seed each, the test runs do not depend on the number of others."""
    stream = np.random.SeedSequence([settings.seed, NAMES.index(name)])
    runs = require_count(f"data.{name}_runs", settings["data"][f"{name}_runs"])
    return runs, settings["data"]["steps"], int(stream.generate_state(1)[0])


def logged_splits(settings: Settings, log: Log, needs_labels: bool) -> Splits:
    data = settings["data"]
    train, val, test = (
        data[f"{name}_runs"] if isinstance(data[f"{name}_runs"], list) else data.get(f"{name}_fraction")
        for name in NAMES
    )
    return log.split(train, val, test, settings.seed, "train" if needs_labels else "spare")


def usual_dt(inverse: InverseFilter) -> float | None:
    if isinstance(inverse, ModelInverseFilter):
        return inverse.system.dt
    return float(inverse.memory.dt) or None if isinstance(inverse, LearnedFilter) else None


def known_system(inverse: InverseFilter) -> System | None:
    return inverse.system if isinstance(inverse, ModelInverseFilter) else None


def reader_for(inverse: InverseFilter, settings: Settings, key: str, columns: Columns) -> LogReader:
    """A reader of the logs at the path `key`, whose columns suit `inverse`."""
    reader = LogReader(settings.path(key), columns, settings.dialect)
    for role, size in {"x": inverse.space.dim, "a": inverse.action_dim, "u": inverse.input_dim}.items():
        if len(names := reader.columns.names(role)) != size:
            raise InputError(
                f"The filter takes {size} components of {role}, but {reader.path} has {len(names)}: {names!s:.200}. "
                f"Name the right ones in data.columns.{role}."
            )
    return reader


def read_for(inverse: InverseFilter, settings: Settings) -> Log:
    reader = reader_for(inverse, settings, "data.path", settings.columns)
    data = read_whole(reader, usual_dt(inverse))
    gaps = np.empty(0) if data.dt is None else data.dt[:, 1:][data.active[:, 1:]].numpy()
    point_out_mismatches(inverse, reader.path, not data.a.isnan().all(), gaps)
    point_out_rounding(data, settings.dtype, known_system(inverse))
    return Log(data.to(settings.dtype), reader.run_ids)


def point_out_mismatches(inverse: InverseFilter, path: Path, has_actions: bool, gaps: np.ndarray) -> None:
    if not has_actions:
        warnings.warn(f"Every action in {path} is missing, so the estimates rest on x alone.", stacklevel=1)
    gaps = gaps[gaps > 0]  # a repeated time says nothing about the rate
    if not len(gaps) or not (dt := usual_dt(inverse)):
        return
    gap = float(np.clip(dt, *np.percentile(gaps, [25, 75])))  # the nearest one that is common in the log
    mismatch = max(gap / dt, dt / gap)
    if isinstance(inverse, LearnedFilter) and mismatch >= RATE_TOLERANCE:
        problem = f"The filter was trained on steps of {dt:.3g} s"
    elif gap / dt > UNIT_TOLERANCE:
        problem = f"The model's step is {dt:.3g} s"
    else:
        return
    advice = " If its times are not seconds, set data.time_unit." if mismatch > UNIT_TOLERANCE else ""
    warnings.warn(f"{problem}, but {path} has {gap:.3g} s.{advice}", stacklevel=1)


def require_fit(system: System, sizes: tuple[int, int, int], owner: str) -> None:
    own = system.state_dim, system.action.space.dim, system.input_dim
    if own != sizes:
        raise InputError(f"The sizes of (x, a, u) are {own} in the system, but {sizes} in {owner}.")
