"""The system and the attacker of a command, and its runs, simulated or logged."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError, require_count
from torchinv.core.filter_base import Filter
from torchinv.data.shaping import Shaping
from torchinv.data.splits import NAMES, Log
from torchinv.forward.base import ForwardFilter
from torchinv.forward.idle import NoAttacker
from torchinv.model.simulation import simulate
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.building import build, build_system, is_untrained
from torchinv.training.matching import read_for, require_fit, system_sizes


def configured_system(settings: Settings) -> System | None:
    """The system that the filters are given."""
    return _system(settings, settings["system"], settings.trust or "system" in settings.typed)


def required_system(settings: Settings) -> System:
    """The system that is simulated: the same, with the changes in `data.truth`."""
    if truth := settings["data"].get("truth"):
        if not isinstance(truth, dict):
            raise InputError(f"data.truth must map settings of the system to values, as in {{rho: 30}}. Got {truth!r}.")
        if "_target_" not in truth and not settings["system"]:
            raise InputError("With system=none, data.truth needs a _target_ that builds a system.")
        spec = truth if "_target_" in truth else settings["system"] | truth
        system = _system(settings, spec, settings.trust or "data.truth" in settings.typed)
        if system and (model := configured_system(settings)):
            require_fit(model, {role: system_sizes(system)[role] for role in "xyu"}, "data.truth")
    else:
        system = configured_system(settings)
    if system is None:
        raise InputError("There is nothing to simulate with system=none. Choose a system, or give data.path=.")
    return system


def build_attacker(settings: Settings, system: System, spec: dict[str, Any] | None = None) -> ForwardFilter:
    """The attacker that `spec` describes, by default the `forward` setting."""
    trust = settings.trust or spec is not None or "forward" in settings.typed
    if is_untrained(spec or settings["forward"], trust):
        if not settings["inverse"] and spec is None:  # It is what is trained or scored, on x and y alone.
            return NoAttacker(system)
        raise InputError(
            "A learned forward filter must be trained first: add inverse=none to torchinv train. Then make it the "
            "attacker with forward=trained forward.path=FILE."
        )
    model = configured_system(settings) if settings["data"].get("truth") else None
    attacker = build(spec or settings["forward"], {"system": model or system}, trust=trust)
    if not isinstance(attacker, ForwardFilter):
        raise InputError(f"An attacker must be a forward filter, got {type(attacker).__name__}.")
    return attacker.to(settings.dtype)


def logged(settings: Settings, module: Filter) -> Log:
    """All the runs of `data.path`, in float64."""
    return read_for(module, settings.path("data.path"), settings.columns, settings.dialect, settings.shaping)


def require_unshaped(settings: Settings) -> None:
    for name in (field.name for field in fields(Shaping)):
        if settings["data"].get(name) and any(key.split(".")[:2] == ["data", name] for key in settings.typed):
            raise InputError(f"data.{name} is for logs, and these runs are simulated. Give the log with data.path=.")


def simulated(settings: Settings, runs: int, steps: int | None, seed: int) -> Trajectories:
    require_unshaped(settings)
    system = required_system(settings)
    data = simulate(system, attacker := build_attacker(settings, system), runs, steps, seed)
    return replace(data, xhat=None, a=data.a[..., :0]) if isinstance(attacker, NoAttacker) else data


def split_plan(settings: Settings, name: str) -> tuple[int, int | None, int]:
    """A split's runs, steps and seed. With a seed each, the test runs do not depend on the number of others."""
    stream = np.random.SeedSequence([settings.seed, NAMES.index(name)])
    runs = require_count(f"data.{name}_runs", settings["data"][f"{name}_runs"])
    steps = settings["data"]["steps"]
    if name == "test" and (own := settings["data"].get("test_steps")) is not None:
        steps = require_count("data.test_steps", own)
    return runs, steps, int(stream.generate_state(1)[0])


def _system(settings: Settings, spec: Any, trust: bool) -> System | None:
    system = build_system(spec, trust=trust)
    return None if system is None else system.to(settings.dtype)
