"""The filters that `torchinv evaluate` scores: checkpoints, and then known models with each assumption."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchinv.cli.filters import chosen_filter
from torchinv.cli.lineup import lineup
from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.training.comparison import label

Specs = dict[str, dict[str, Any]]


def entrants(settings: Settings) -> tuple[dict[str, Filter], Settings]:
    """By name, and the settings once the first checkpoint has had its say. inverse=none scores the attackers."""
    key, group = ("defenders", "inverse") if settings["inverse"] or settings["defenders"] else ("attackers", "forward")
    specs, filters = lineup(settings, key, group), dict[str, Filter]()
    if settings.config.get("assumptions"):
        specs = _with_assumptions(settings, specs, group)
    if isinstance(settings["checkpoint"], list):
        filters, settings = _checkpoints(settings)
    elif settings["checkpoint"] is not None or not specs:
        module, settings = chosen_filter(settings)
        filters[label(module)] = module
    for name, spec in specs.items():
        if name in filters:  # a fitted model, beside the same one before its fit
            name += ", not fitted"
        filters[name] = chosen_filter(_changed(settings, {"inverse": {}, group: spec, "checkpoint": None}))[0]
    return filters, settings


def _with_assumptions(settings: Settings, specs: Specs, group: str) -> Specs:
    """Each defender that follows assumed= comes once for each choice."""
    if not specs and settings["checkpoint"] is not None:
        raise InputError("assumed= cannot be combined with checkpoint=, which fixes the filter.")
    specs = specs or {_class_name(settings[group]): settings[group]}
    followers = [
        name for name, spec in specs.items() if group == "inverse" and spec.get("assumed") == settings["assumed"]
    ]
    if not followers:
        raise InputError(f"assumed= has no effect on {' or '.join(specs)}.")
    choices, crossed = lineup(settings, "assumptions", "assumed"), {}
    for name, spec in specs.items():
        if name not in followers:
            crossed[name] = spec
            continue
        for choice, assumed in choices.items():
            # A class such as EKF may stand for several choices, as for ekf and mcc_ekf.
            is_plain = _class_name(assumed).lower() == choice.replace("_", "")
            crossed[f"{name} assuming {_class_name(assumed) if is_plain else choice}"] = spec | {"assumed": assumed}
    return crossed


def _checkpoints(settings: Settings) -> tuple[dict[str, Filter], Settings]:
    """All are scored on the runs of the first, so they must read a log alike."""
    paths = [Path(str(path)).resolve() for path in settings["checkpoint"]]
    if not paths or len(set(paths)) < len(paths):
        raise InputError(f"checkpoint= must list different files, got {settings['checkpoint']}.")
    loaded = [chosen_filter(_changed(settings, {"checkpoint": path})) for path in settings["checkpoint"]]
    names, first = _short_names(paths), loaded[0][1]
    for name, (_, own) in zip(names[1:], loaded[1:], strict=True):
        needs, usual = _needs(own, first), _needs(first, first)
        if keys := [key for key in needs if needs[key] != usual[key]]:
            raise InputError(
                f"{names[0]} and {name} were trained with different {keys[0]}, so they cannot share their runs. "
                f"Type one {keys[0]} that suits both, or score them apart."
            )
        if first["data"]["path"] is None and any(own[key] != first[key] for key in ("system", "forward")):
            message = f"{name} was trained on another system or attacker, and is scored on those of {names[0]}."
            if not {"system", "forward", "attackers", "experiment"}.intersection(settings.typed):
                warnings.warn(message, stacklevel=1)
    filters = {f"{name}: {label(module)}": module for name, (module, _) in zip(names, loaded, strict=True)}
    return filters, _changed(first, {"checkpoint": settings["checkpoint"]})


def _needs(settings: Settings, first: Settings) -> dict[str, Any]:
    """What a filter needs of the runs, by the name of the setting."""
    needs: dict[str, Any] = {"dtype": settings.dtype}
    if first["data"]["path"] is not None:
        needs |= {f"data.columns.{role}": getattr(settings.columns, role) for role in ("x", "a", "xhat", "y", "u")}
        needs |= {"data.lag": settings.shaping.lag, "data.centre": settings.shaping.centre}
        needs["data.time_unit"] = settings.dialect.time_unit
    return needs


def _short_names(paths: list[Path]) -> list[str]:
    """Without the folders that all share, and without the file's name if that is the same too."""
    if len(paths) > 1 and len({path.name for path in paths}) == 1:
        paths = [path.parent for path in paths]
    if len({path.anchor for path in paths}) > 1:
        return list(map(str, paths))
    shared = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(shared).as_posix() for path in paths]


def _class_name(spec: dict[str, Any]) -> str:
    return str(spec.get("_target_", "")).rpartition(".")[2]


def _changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    return replace(settings, config=settings.config | changes)
