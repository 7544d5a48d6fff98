"""The checkpoint format: Lightning's, plus a record of how to rebuild the filter."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter import Filter
from torchinv.data.fingerprints import Fingerprint
from torchinv.data.splits import Record
from torchinv.training.building import build_filter
from torchinv.training.migration import with_earlier_gain

FORMAT = 3
RECORD_KEY = "torchinv"
WEIGHTS_PREFIX = "filter."


class Checkpoint(NamedTuple):
    config: dict[str, Any]  # the resolved config of the training run, plus the sizes of x, a and u
    weights: dict[str, Tensor]
    step: int  # of the optimiser
    split: Record | None  # None after a simulation, and before format 3

    def rebuild(self, trust: bool) -> Filter:
        # Building draws initial weights, which must not disturb the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            module = build_filter(self.config, trust=trust)
        try:
            module.load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"The checkpoint's weights do not fit the filter: {error!s:.300}") from error
        return module.eval()


def record(config: Mapping[str, Any], split: Record | None) -> dict[str, Any]:
    """What a checkpoint holds beside Lightning's entries. Plain data only, so that `weights_only` reads it."""
    return {RECORD_KEY: {"format": FORMAT, "config": dict(config), "split": json.dumps(split)}}


def read_checkpoint(path: Path) -> Checkpoint:
    if not path.is_file():
        raise InputError(f"No such checkpoint file: {path}" + (f". Try {path / 'best.ckpt'}" if path.is_dir() else ""))
    with path.open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises a different type for almost each kind of damage
            raise InputError(f"{path} is cut off, damaged or not a torchinv checkpoint.") from error
    try:
        version = content[RECORD_KEY]["format"]
        if version > FORMAT:
            raise InputError(f"{path} has format {version}, and this torchinv reads up to {FORMAT}. Upgrade it.")
        weights = {
            name.removeprefix(WEIGHTS_PREFIX): tensor
            for name, tensor in content["state_dict"].items()
            if name.startswith(WEIGHTS_PREFIX)
        }
        config = dict(content[RECORD_KEY]["config"])
        if not all(isinstance(config[key], dict) for key in ("system", "forward", "inverse", "data")):
            raise TypeError(config)
        split = json.loads(content[RECORD_KEY].get("split", "null"))
        split = split and {name: [Fingerprint(*one) for one in prints] for name, prints in split.items()}
        config = config if version >= 3 else with_earlier_gain(config)
        return Checkpoint(config, weights, int(content.get("global_step", 0)), split)
    except (KeyError, IndexError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a torchinv checkpoint.") from error


def load(path: str | Path, *, trust: bool = False) -> Filter:
    """The trained filter in a checkpoint, as a plain module on the CPU, in evaluation mode.

    A checkpoint that names classes outside torchinv, such as your own network, needs `trust=True`, because
    loading it imports and calls them.
    """
    return read_checkpoint(Path(path)).rebuild(trust)
