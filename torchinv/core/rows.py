"""Converts and checks the data of one online step, by the rules that `sequences` has for whole sequences."""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchinv.core.arrays import Numbers, as_tensor, moved
from torchinv.core.complex import to_real
from torchinv.core.errors import InputError
from torchinv.core.sequences import FINITE, NOT_INFINITE, NOT_NEGATIVE, refuse
from torchinv.core.shortcuts import anywhere, is_finite
from torchinv.core.step import Step, changed


def as_row(
    name: str, value: Numbers, dim: int, like: Tensor, may_be_missing: bool = False, leaves_gaps: bool = False
) -> Tensor:
    """`value` as a (..., dim) tensor with the dtype and device of `like`."""
    row = as_tensor(name, value, complex_too=True)
    row = row.unsqueeze(0) if row.ndim == 0 else row
    row = to_real(row) if row.is_complex() else row
    if row.shape[-1] != dim:
        kind = "observed " * may_be_missing
        raise InputError(f"Expected {dim} {kind}components in {name}, got shape {tuple(row.shape)}.")
    row = row if row.dtype == like.dtype and row.device == like.device else row.to(like)
    if not is_finite(row):
        wrong = row.isinf() if may_be_missing or leaves_gaps else ~row.isfinite()
        refuse(name, wrong, NOT_INFINITE if may_be_missing else FINITE)
    return row


def checked_step(at: Step, batch: torch.Size, input_dim: int, like: Tensor) -> Step:
    """`at` for a belief of the shape `batch`. NaN in its inputs is left for the caller to fill."""
    changes: dict[str, Any] = {}
    for name in ("u", "last_u"):
        if (value := getattr(at, name)) is not None:
            if not input_dim:
                raise InputError(f"{name} was given, but the model has no known inputs. Build it with input_dim.")
            changes[name] = as_row(name, value, input_dim, like, leaves_gaps=True)
            _require_per_run(name, changes[name].shape[:-1], batch)
    for name in ("dt", "t"):
        if (value := getattr(at, name)) is not None:
            times = as_tensor(name, value)  # checked where it is, since a number need not wait for a GPU
            _require_per_run(name, times.shape, batch)
            if not is_finite(times):
                refuse(name, ~times.isfinite(), FINITE)
            changes[name] = moved(times, like.device)
            if name == "dt" and (is_compiling() or anywhere(times <= 0)):
                if not is_compiling():
                    refuse("dt", times < 0, NOT_NEGATIVE)
                changes["still"] = changes["dt"] == 0
    return changed(at, **changes, checked=True)


def _require_per_run(name: str, shape: torch.Size, batch: torch.Size) -> None:
    if len(shape) > len(batch) or any(size not in (1, runs) for size, runs in zip(shape, batch, strict=False)):
        raise InputError(
            f"The belief has batch shape {tuple(batch)}, so {name} must be one for all or one for each, but it has "
            f"batch shape {tuple(shape)}."
        )
