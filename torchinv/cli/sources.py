"""The system and the attacker of a command, and the runs that they simulate."""

from typing import Any

import numpy as np

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError, require_count
from torchinv.data.splits import NAMES
from torchinv.forward.base import ForwardFilter
from torchinv.model.simulation import simulate
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.building import build, build_system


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
