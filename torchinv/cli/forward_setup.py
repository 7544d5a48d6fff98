"""Fills in the config of a learned forward filter, so that its checkpoint can rebuild it without the data."""

from collections.abc import Mapping
from typing import Any

from torchinv.cli.settings import Settings
from torchinv.cli.sources import required_system
from torchinv.core.errors import InputError
from torchinv.model.system import System
from torchinv.training.building import LOAD, build_filter, is_untrained
from torchinv.training.matching import require_fit


def completed_forward(settings: Settings, system: System | None, sizes: Mapping[str, int], logged: bool) -> Any:
    """The `forward` setting, with the sizes of the data and with its parts."""
    forward = settings["forward"]
    if forward.get("_target_") == LOAD and forward.get("path"):
        return forward | {"path": str(settings.path("forward.path").resolve())}
    if settings["inverse"] or not is_untrained(forward):
        return forward
    if not isinstance(choice := forward.get("system", True), bool | dict):
        raise InputError(f"forward.system must be true, false or a system's config, got {choice!r}.")
    has_system = bool(system) if choice is True else bool(choice)
    if system and choice is True:
        require_fit(system, {role: sizes[role] for role in "xyu" if sizes[role] or role != "x"}, "the logs")
    elif not has_system:
        forward = forward | _sizes(forward, system if logged else required_system(settings), sizes)
    for group in ("proposal", "observation"):
        is_chosen = any(key.partition(".")[0] == group for key in settings.typed)
        if not forward.get(group) and (is_chosen or not has_system):
            forward = forward | {group: settings[group]}
    if (resampler := forward.get("resampler") or {}).get("dim", 0) is None:
        trial: Any = build_filter(settings.config | {"forward": forward | {"resampler": None}, "learn": None})
        forward = forward | {"resampler": resampler | {"dim": trial.sizes.particle}}
    return forward


def _sizes(forward: Mapping[str, Any], system: System | None, sizes: Mapping[str, int]) -> dict[str, Any]:
    given = forward.get("state_dim")
    if not (states := sizes["x"] or given):
        raise InputError("The log has no x, so give its size with forward.state_dim=, or choose a system=.")
    if given not in (None, states):
        raise InputError(f"forward.state_dim is {given}, but x has {states} components.")
    found: dict[str, Any] = {"state_dim": states, "measurement_dim": sizes["y"], "input_dim": sizes["u"]}
    spaces = {"angles": system.space, "measurement_angles": system.sensor.space} if system else {}
    return found | {key: forward.get(key) or list(space.angles) for key, space in spaces.items()}
