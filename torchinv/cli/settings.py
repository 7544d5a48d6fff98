"""A command's resolved config, and how a checkpoint's config combines with it."""

from copy import deepcopy
from dataclasses import dataclass, fields
from functools import reduce
from pathlib import Path
from typing import Any

import torch

from torchinv.core.errors import InputError, require_count
from torchinv.core.filter import Filter, InverseFilter
from torchinv.data.columns import Columns
from torchinv.data.reader import Dialect
from torchinv.training.building import as_dtype, build_filter, call, needs_system
from torchinv.training.checkpoint import read_checkpoint

INHERITED = ("system", "forward", "inverse", "data", "seed", "dtype")
FIXED_BY_WEIGHTS = ("inverse", "resampler", "proposal", "observation", "assumed")


@dataclass(frozen=True)
class Settings:
    config: dict[str, Any]
    typed: list[str]  # the keys given on the command line
    trust: bool = True  # whether the config may name code outside torchinv

    def __getitem__(self, key: str) -> Any:
        return self.config[key]

    @property
    def dtype(self) -> torch.dtype:
        return as_dtype(self["dtype"])

    @property
    def seed(self) -> int:
        return require_count("seed", self["seed"], minimum=0)

    @property
    def columns(self) -> Columns:
        columns: Columns = call(Columns, self["data"]["columns"], "data.columns")
        return columns

    @property
    def dialect(self) -> Dialect:
        return Dialect(*(self["data"][field.name] for field in fields(Dialect)))

    def flag(self, key: str) -> bool:
        if not isinstance(self[key], bool):
            raise InputError(f"{key} must be true or false, got {self[key]!r}.")
        return bool(self[key])

    def path(self, key: str) -> Path:
        value = _lookup(self.config, key.split("."))
        if value in (None, ""):
            raise InputError(f"Give {key}=PATH.")
        return Path(str(value))


def filled(config: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A config that an earlier release saved lacks the later settings."""
    return defaults | config | {"data": defaults["data"] | config["data"]}


def inverse_filter(settings: Settings) -> tuple[InverseFilter, Settings]:
    """The filter to evaluate or to predict with, and the settings that go with it.

    With a checkpoint, those are the training run's, apart from what the command line sets.
    """
    if settings["checkpoint"] is None:
        if not settings["inverse"]:
            raise InputError("inverse=none is for training a forward filter. Choose an inverse filter.")
        if (settings["inverse"].get("resampler") or {}).get("dim", 0) is None:
            raise InputError("This resampler must be trained first. Run torchinv train, then give checkpoint=.")
        if not needs_system(settings["inverse"]):
            raise InputError("A learned filter must be trained first. Run torchinv train, then give checkpoint=.")
        if not settings["system"]:
            raise InputError("Give checkpoint=FILE for a trained filter, or system= for a known model.")
        return _inverse(build_filter(settings.config | {"learn": None}).eval()), settings

    checkpoint = read_checkpoint(settings.path("checkpoint"))
    config = deepcopy(filled({key: checkpoint.config[key] for key in INHERITED}, settings.config))
    if "time_unit" not in checkpoint.config["data"] and checkpoint.weights.get("memory.dt", 0) >= 1:
        config["data"]["time_unit"] = "s"  # It learned steps in the log's own unit, which may not have been seconds.
    config["learn"] = checkpoint.config.get("learn")
    for key in settings.typed:
        *parents, leaf = path = key.split(".")
        if path[0] in FIXED_BY_WEIGHTS and parents[:1] != ["inverse"]:
            raise InputError(f"{key}= cannot be combined with checkpoint=, which fixes the filter.")
        if key == "experiment":
            config |= {section: settings[section] for section in ("system", "forward", "data")}
        elif path[0] in INHERITED:
            try:
                _lookup(config, parents)[leaf] = _lookup(settings.config, path)
            except (KeyError, TypeError) as error:
                raise InputError(f"The checkpoint's config has no setting {key}.") from error
    if not {"system", "experiment", "sampled_gain"}.intersection(settings.typed):
        # The command line took its gain from the default system, and not from the checkpoint's.
        config["sampled_gain"] = checkpoint.config.get("sampled_gain")
        if (
            "forward" in settings.typed
            and "forward.sampled_gain" not in settings.typed
            and config["forward"].get("sampled_gain", ...) == settings["sampled_gain"]
        ):
            config["forward"] = config["forward"] | {"sampled_gain": config["sampled_gain"]}
    trust = settings["trust"] is True
    return _inverse(checkpoint._replace(config=config).rebuild(trust)), Settings(config, settings.typed, trust)


def _inverse(module: Filter) -> InverseFilter:
    if not isinstance(module, InverseFilter):
        raise InputError(
            f"The checkpoint holds the forward filter {type(module).__name__}. Use it through torchinv.load."
        )
    return module


def _lookup(config: dict[str, Any], path: list[str]) -> Any:
    return reduce(lambda section, key: section[key], path, config)
