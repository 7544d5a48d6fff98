"""Turns one of Hydra's jobs into plain settings, and gives it its folder."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from copy import deepcopy
from difflib import get_close_matches
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchinv.cli.arguments import HYDRA_DEFAULTS, OUTPUT_DIR, key_of
from torchinv.cli.settings import TYPED_KEY, Settings, filled
from torchinv.core.errors import InputError
from torchinv.training.migration import with_earlier_gain, with_earlier_training

# The top-level settings to which others link, and the keys under which they do.
LINKS = {name: (name,) for name in ("proposal", "observation", "resampler", "assumed", "sampled_gain")}
LINKS["forward"] = ("assumed",)


@contextmanager
def job_settings(command: str, config: DictConfig, repeats: Path | None) -> Iterator[Settings]:
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"Give {' and '.join(f'{key}=' for key in missing)}. See torchinv {command} --help.")
    job: Any = HydraConfig.get()
    values, defaults = _plain(config), _plain(hydra.compose(command))
    typed = [*values.pop(TYPED_KEY, []), *map(key_of, job.overrides.task)]
    _point_out_typos(values, defaults)
    if repeats:
        _follow_links(values, _plain(OmegaConf.load(repeats / "config.yaml")), list(map(key_of, job.overrides.task)))
    if repeats and "sampled_gain" not in values:
        values = with_earlier_training(with_earlier_gain(values)) if command == "train" else with_earlier_gain(values)
    values = filled(values, defaults)
    if "output_dir" in values and values["output_dir"] not in (None, ""):
        is_default = _plain(config, resolve=False).get("output_dir", OUTPUT_DIR) == OUTPUT_DIR
        values["output_dir"] = str(_output_dir(job, Path(str(values["output_dir"])), is_default))
    with ExitStack() as stack:
        if job.job.chdir:
            # What a job reads, its own code included, stays where the command was typed.
            stack.enter_context(patch.object(sys, "path", [*sys.path, job.runtime.cwd]))
            for section, key in ((values, "input"), (values, "checkpoint"), (values["data"], "path")):
                if isinstance(section.get(key), list):
                    section[key] = [str(Path(job.runtime.cwd, str(path))) for path in section[key]]
                elif section.get(key):
                    section[key] = str(Path(job.runtime.cwd, str(section[key])))
            if values.get("output_dir") and not _has_own_dir(job):
                Path(values["output_dir"]).mkdir(parents=True, exist_ok=True)
                stack.enter_context(chdir(values["output_dir"]))
        yield Settings(values, typed)


def _follow_links(values: Any, saved: Any, typed: list[str]) -> None:
    """A saved config has copies where the first had links, such as ${proposal}. A typed setting changes those too."""

    def change(node: Any, old: Any, section: str, path: list[str]) -> None:
        for key in [key for key in old if key in node] if isinstance(old, dict) else range(min(len(old), len(node))):
            if key in LINKS[section] and _is_copy(old[key], saved.get(section)):
                *parents, leaf = key, *path
                reduce(getitem, parents, node)[leaf] = deepcopy(reduce(getitem, path, values[section]))
            elif isinstance(old[key], dict | list) and isinstance(node[key], type(old[key])):
                change(node[key], old[key], section, path)

    for section, *path in (key.split(".") for key in typed):
        for user in ("forward", "assumed", "proposal", "inverse", "baselines") if section in LINKS else ():
            if (
                user != section
                and (section != "forward" or user == "baselines")
                and saved.get(user)
                and values.get(user)
            ):
                with suppress(KeyError):  # The setting was deleted, with a ~.
                    change(values[user], saved[user], section, path)


def _is_copy(part: Any, original: Any) -> bool:
    """A copy may have had a size filled in."""
    if isinstance(part, dict) and isinstance(original, dict):
        return bool(original) and all(value is None or part.get(key) == value for key, value in original.items())
    return bool(part == original)


def _output_dir(job: Any, given: Path, is_default: bool) -> Path:
    """Hydra's folder for the job, if the user chose that one and not ours. Each job of a sweep gets its own."""
    if _has_own_dir(job):
        if is_default:
            return Path(job.runtime.output_dir)
        if job.job.chdir and not given.is_absolute():
            return given
    given = Path(job.runtime.cwd, given) if job.job.chdir else given
    return given / str(job.sweep.subdir) if job.mode == RunMode.MULTIRUN else given


def _has_own_dir(job: Any) -> bool:
    section = "sweep" if job.mode == RunMode.MULTIRUN else "run"
    return bool(_plain(job[section], resolve=False)["dir"] != HYDRA_DEFAULTS[f"hydra.{section}.dir"])


def _plain(config: Any, resolve: bool = True) -> Any:
    return OmegaConf.to_container(config, resolve=resolve)


def _point_out_typos(values: Any, defaults: Any) -> None:
    """Hydra accepts any new key from a config file or after a +. Some are helpers, so only near misses count."""
    for section in ("", "data", "optimizer"):
        given, known = (config[section] if section else config for config in (values, defaults))
        for key in sorted(given.keys() - known.keys(), key=str):
            for match in get_close_matches(str(key), known, n=1, cutoff=0.75):
                warnings.warn(f"The setting '{key}' has no effect. Did you mean '{match}'?", stacklevel=1)
