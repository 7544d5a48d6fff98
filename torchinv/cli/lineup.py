"""Turns the `attackers` and `defenders` settings of `torchinv evaluate` into configs of single filters."""

from typing import Any

import hydra
from omegaconf import OmegaConf

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError


def lineup(settings: Settings, key: str, group: str) -> dict[str, dict[str, Any]]:
    """Each entry's label and config. An entry is the name of a choice of `group`, or a `_target_` mapping."""
    entries = settings[key] or {}
    if isinstance(entries, list) and all(isinstance(entry, str) for entry in entries):
        entries = {entry: entry for entry in entries}
    if not isinstance(entries, dict) or not all(isinstance(entry, str | dict) for entry in entries.values()):
        raise InputError(f"{key} must be a list of {group} choices, or a mapping from labels to filters.")
    specs = {str(name): _choice(settings, group, e) if isinstance(e, str) else e for name, e in entries.items()}
    # A typed setting such as inverse.particles=50 goes to every entry that has it.
    for prefix, _, option in (typed.partition(".") for typed in settings.typed):
        option = option.partition(".")[0]
        if prefix == group and option and specs:
            takers = [spec for spec in specs.values() if option in spec]
            if not takers:
                raise InputError(f"None of the {key} has a setting '{option}'.")
            for spec in takers:
                spec[option] = settings[group][option]
    return specs


def _choice(settings: Settings, group: str, name: str) -> dict[str, Any]:
    chosen = hydra.compose("common", [f"{group}={name}"])[group]
    # Its references, such as ${assumed}, are to this command's settings.
    context = OmegaConf.create(settings.config | {group: OmegaConf.to_container(chosen)})
    spec: Any = OmegaConf.to_container(context[group], resolve=True)
    return dict(spec)
