"""Reads what earlier checkpoint formats meant."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.data.splits import NAMES, Log, Record

PRINTED_GAIN = "if_possible"


def with_earlier_gain(config: Mapping[str, Any]) -> dict[str, Any]:
    """Up to format 2, an ensemble filter that chose no gain took the sampled one where it could."""
    is_growth = _names(config.get("system"), "Growth")
    return dict(_pinned(config)) | {"sampled_gain": PRINTED_GAIN if is_growth else None}


def with_earlier_training(config: Mapping[str, Any]) -> dict[str, Any]:
    """Up to format 2, training hid no observations, and its only optimiser was AdamW."""
    return {"calibrate": None, "gaps": 0.0, **config, "optimizer": {"muon": False} | config.get("optimizer", {})}


def _pinned(spec: Any) -> Any:
    if isinstance(spec, list):
        return list(map(_pinned, spec))
    if not isinstance(spec, Mapping):
        return spec
    is_open = _names(spec, "EnKF", "InverseEnKF") and spec.get("sampled_gain") is None
    return {key: _pinned(value) for key, value in spec.items()} | ({"sampled_gain": PRINTED_GAIN} if is_open else {})


def _names(spec: Any, *classes: str) -> bool:
    path = str(spec.get("_target_")).split(".") if isinstance(spec, Mapping) else [""]
    return path[0] == "torchinv" and path[-1] in classes


def redrawn_record(log: Log, config: Mapping[str, Any], weights: Mapping[str, Tensor]) -> Record:
    """The split of a training that did not record it, drawn again from its seed.

    That is right only for the log as it was. A learned filter holds the mean of its training runs, and so can tell
    whether that is the whole log, or the log without some runs that were added at its end.
    """
    shares, seed = [config["data"][f"{name}_fraction"] for name in ("val", "test")], config["seed"]
    opening = "This checkpoint does not record its split, so it is drawn again from its seed"

    def record_of(count: int) -> Record:
        record = log.rows(log.whole(range(count))).split(None, shares[0], shares[1], seed, "ignore").record
        assert record is not None
        return record

    if "memory.x.mean" not in weights:
        warnings.warn(f"{opening}. If the log has changed since, training runs may count as test runs.", stacklevel=1)
        return record_of(len(log.data))
    mean, std, x = weights["memory.x.mean"].double(), weights["memory.x.std"].double(), log.data.x.double()
    is_angle = torch.tensor([index in (config["inverse"].get("angles") or []) for index in range(len(mean))])
    terms = torch.stack([torch.ones_like(x), x, x.sin(), x.cos()], 2).where(log.data.active[..., None, None], 0.0)
    sums = terms.sum(1)
    for count in range(len(x), 0, -1):
        if count < len(NAMES):
            total = sum(terms[run, : one.rows].sum(0) for run, one in enumerate(record_of(count)["train"]))
        else:
            held_out = sum(int(torch.tensor(count).mul(share).round().clamp_min(1)) for share in shares)
            total = sums[torch.randperm(count, generator=torch.Generator().manual_seed(seed))[:-held_out]].sum(0)
        rows, plain, sines, cosines = torch.as_tensor(total)
        if ((sines.atan2(cosines).where(is_angle, plain / rows) - mean).abs() <= 1e-6 * (std + mean.abs())).all():
            return record_of(count)
    raise InputError(
        f"{opening}. But the log has changed since, so its test runs are no longer known. Restore the log, "
        "or evaluate on other runs with data.path=."
    )
