"""Matches `torchinv train resume=true` with the run that it continues."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from yaml import safe_load

from torchinv.cli.settings import CONFIGS, Settings, filled, lookup
from torchinv.core.errors import InputError
from torchinv.training.building import locate, targets

# They do not change what is being learned.
FREE_SECTIONS = {"output_dir", "overwrite", "resume", "trust", "trainer", "threads", "recompute", "baselines"}
FREE_SECTIONS |= {"callbacks", "logger"}


def _is_free(key: str) -> bool:
    return key.partition(".")[0] in FREE_SECTIONS or key == "data.chunk_runs"


def adopted(settings: Settings, earlier: dict[str, Any], had_other_defaults: bool = False) -> Settings:
    """A command that says no more than which run to resume gets that run's settings.

    So does any command for a run of an earlier release, apart from what it types, since the defaults have changed.
    """
    if not earlier:
        raise InputError("This training was started in Python. Resume it there, with ti.train(..., resume=True).")
    if not all(map(_is_free, settings.typed)) and not had_other_defaults:
        chooses_gain = any(key.endswith("sampled_gain") for key in settings.typed)
        return replace(settings, config=_with_gains(settings.config, earlier, chooses_gain))
    config = filled(deepcopy(earlier), settings.config)
    for key in settings.typed:
        if not _is_free(key):
            _set_typed(config, settings.config, key.split("."))
    for key in [*filter(_is_free, settings.typed), "output_dir", "overwrite", "resume", "trust"]:
        section, _, option = key.partition(".")
        if key == "trainer":  # A preset changes only what it sets, so the run keeps its own budget.
            files = {key: OmegaConf.load(CONFIGS / "trainer/default.yaml"), "usual": settings.config.get("usual", {})}
            plain = OmegaConf.create(files)[key]
            config[key] |= {name: value for name, value in settings[key].items() if plain.get(name, ...) != value}
        elif not option:
            config[section] = settings[section]
        elif option.partition(".")[0] in settings[section]:
            option = option.partition(".")[0]
            config.setdefault(section, {})[option] = settings[section][option]
    for name in set(targets(_without_shipped(config))) - set(targets(settings.config)):
        locate(name, settings.flag("trust"))
    return replace(settings, config=config)


def _set_typed(config: dict[str, Any], command: dict[str, Any], path: list[str]) -> None:
    """Of a group such as inverse=dpf, only the choice was typed, and not the defaults that come with it."""
    with suppress(KeyError, TypeError):  # The name of an experiment is no setting.
        value, section = lookup(command, path), lookup(config, path[:-1])
        before = section.get(path[-1])
        if not (isinstance(value, dict) and isinstance(before, dict)) or path == ["loss"]:
            section[path[-1]] = str(Path(str(value)).resolve()) if path == ["data", "path"] and value else value
        elif value.get("_target_") != before.get("_target_"):
            section[path[-1]] = value


def _without_shipped(config: dict[str, Any]) -> dict[str, Any]:
    """The callbacks and loggers that we ship need no trust, as long as they write where our files say."""

    def texts(spec: Any) -> Any:
        is_mapping = isinstance(spec, dict) and not any(isinstance(value, dict | list) for value in spec.values())
        return is_mapping and {k: v for k, v in spec.items() if isinstance(v, str) and k not in ("monitor", "mode")}

    rest = dict(config)
    for group in ("callbacks", "logger"):
        files = (safe_load(file.read_text()) for file in (CONFIGS / group).glob("*.yaml"))
        shipped = [texts(spec) for file in files for spec in file.values()]
        if isinstance(config.get(group), dict):
            rest[group] = [spec for spec in config[group].values() if texts(spec) not in shipped]
    return rest


def _with_gains(now: Any, before: Any, is_chosen: bool) -> Any:
    """An ensemble filter keeps the gain that it started with, which may have been the default only then."""
    if isinstance(now, list) and isinstance(before, list) and len(now) == len(before):
        return [_with_gains(*pair, is_chosen) for pair in zip(now, before, strict=True)]
    if not (isinstance(now, dict) and isinstance(before, dict) and now.get("_target_") == before.get("_target_")):
        return now
    now = {key: _with_gains(value, before.get(key), is_chosen) for key, value in now.items()}
    if "sampled_gain" in before and (now.get("sampled_gain") is None or not is_chosen):
        now["sampled_gain"] = before["sampled_gain"]
    return now


def require_same(settings: Settings, earlier: Mapping[str, Any]) -> None:
    added = ((key, old, new) for key, new, old in _differences(settings.config, earlier) if key in settings.typed)
    for key, before, now in chain(_differences(earlier, settings.config), added):
        raise InputError(
            f"Cannot resume: the run in {settings.path('output_dir')} has {key}={before!r:.60}, and this command "
            f"has {now!r:.60}. Repeat its settings, or give only resume=true and output_dir=."
        )


def _differences(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """A setting that only `now` has may come from a later release."""
    for key, value in before.items():
        if isinstance(value, Mapping) and value and isinstance(now.get(key), Mapping):
            yield from _differences(value, now[key], f"{prefix}{key}.")
        elif value != now.get(key) and not _is_free(f"{prefix}{key}"):
            yield f"{prefix}{key}", value, now.get(key)
