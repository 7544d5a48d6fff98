"""Makes one batch of runs out of a user's arrays."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchinv.core.arrays import Numbers, as_tensor, is_double
from torchinv.core.errors import InputError

VECTORS = ("x", "a", "xhat", "y", "u")


def as_batch(given: Mapping[str, Numbers]) -> dict[str, Tensor]:
    """The fields of `Trajectories`. They are float64 if any array is, and otherwise of the default dtype."""
    runs = {name: _runs(name, given[name]) for name in VECTORS if name in given}
    if not {"x", "y"} & runs.keys():
        raise InputError("Runs need x and a for an inverse filter, or y for a forward filter.")
    first, *_ = runs
    lengths = [len(run) for run in runs[first]]
    if "dt" in given:
        runs["dt"] = _step_lengths(given["dt"], lengths)
    for name, own in runs.items():
        if [len(run) for run in own] != lengths:
            raise InputError(
                f"{name} and {first} must have the same runs and rows, but have {[len(run) for run in own]!s:.80} "
                f"and {lengths!s:.80} rows."
            )
    is_wide = any(map(is_double, (part for name in VECTORS for part in _parts(given.get(name)))))
    dtype = torch.float64 if is_wide else torch.get_default_dtype()
    batch = {name: padded(own, max(lengths)) for name, own in runs.items()}
    batch = {name: part.to(dtype.to_complex() if part.is_complex() else dtype) for name, part in batch.items()}
    nothing = batch[first].real[..., :0]
    return {"x": nothing, "a": nothing} | batch | _lengths(given.get("lengths"), lengths)


def padded(runs: Sequence[Tensor], steps: int) -> Tensor:
    """(runs, steps, ...), in which a shorter run repeats its last row."""
    dtype = reduce(torch.promote_types, (run.dtype for run in runs))
    return torch.stack([run[torch.arange(steps, device=run.device).clamp_max(len(run) - 1)].to(dtype) for run in runs])


def _parts(value: Numbers) -> Sequence[Numbers]:
    return value if isinstance(value, list | tuple) else [value]


def _runs(name: str, value: Numbers) -> list[Tensor]:
    if isinstance(value, list | tuple):
        runs = [as_tensor(name, run, complex_too=True) for run in value]
    else:
        runs = list(torch.atleast_1d(as_tensor(name, value, complex_too=True)))
    if not runs or any(run.ndim != 2 or not len(run) or run.shape[1] != runs[0].shape[1] for run in runs):
        shapes = list(dict.fromkeys(tuple(run.shape) for run in runs))
        raise InputError(
            f"{name} must have shape (runs, steps, dim), or be a list of (steps, dim) arrays, but its runs have the "
            f"shapes {shapes!s:.80}. For a single run pass [{name}], and for one component {name}[..., None]."
        )
    return runs


def _step_lengths(value: Numbers, lengths: list[int]) -> list[Tensor]:
    if isinstance(value, list | tuple) and all(np.ndim(run) == 1 for run in value):
        return [as_tensor("dt", run) for run in value]
    dt = as_tensor("dt", value)
    if dt.shape not in ((), (max(lengths),), (len(lengths), max(lengths))):
        raise InputError(f"dt must be a number, or have shape (steps,) or (runs, steps), got {tuple(dt.shape)}.")
    return [run[:length] for run, length in zip(dt.expand(len(lengths), max(lengths)), lengths, strict=True)]


def _lengths(value: Numbers, rows: list[int]) -> dict[str, Tensor]:
    available = torch.tensor(rows)
    if value is None:
        return {"lengths": available} if min(rows) < max(rows) else {}
    lengths = as_tensor("lengths", value).cpu()
    if lengths.shape != available.shape or not ((lengths >= 1) & (lengths <= available) & (lengths % 1 == 0)).all():
        raise InputError(f"lengths must be {len(rows)} whole numbers from 1 to each run's rows, got {value!r:.80}.")
    return {"lengths": lengths.long()}
