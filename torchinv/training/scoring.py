"""Runs a filter on held-out runs and scores it, for validation and for the result table."""

import math
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Generator, Tensor

from torchinv.core.errors import DivergenceWarning
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.metrics import nci, rmse
from torchinv.systems.trajectories import Trajectories

Groups = Mapping[str, Sequence[int]]
"""Named sets of state components, each of which gets its own RMSE."""

# Below this many runs per component, a step's errors say too little about their covariance.
RUNS_PER_COMPONENT = 10


def run_filter(inverse: InverseFilter, data: Trajectories, seed: int | None = None) -> Estimate:
    """Callers report diverged runs in their own terms, so the warning is not raised here."""
    generator = None if seed is None else Generator(data.x.device).manual_seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        estimate: Estimate = inverse(data.x, data.a, **data.context, generator=generator)
    return estimate


def is_labelled(data: Trajectories) -> bool:
    return data.xhat is not None and bool(data.xhat[data.active].isfinite().all(-1).any())


def accuracy(mean: Tensor, data: Trajectories, angles: Sequence[int], groups: Groups) -> dict[str, float]:
    if data.xhat is None or not is_labelled(data):
        return {}
    parts = {"rmse": None} | {f"rmse_{name}": components for name, components in groups.items()}
    return {
        name: float(rmse(mean, data.xhat, angles=angles, components=components, lengths=data.lengths))
        for name, components in parts.items()
    }


@torch.no_grad()
def score(estimate: Estimate, data: Trajectories, angles: Sequence[int], groups: Groups) -> dict[str, float]:
    """Metrics over the runs that stayed finite, and under "diverged" the number of the others."""
    kept = estimate.finite.all(1)
    scores: dict[str, float] = {"diverged": int((~kept).sum())}
    if not kept.any():
        return scores
    data, mean = data[kept], estimate.mean[kept]
    scores |= accuracy(mean, data, angles, groups)
    if data.xhat is not None and is_labelled(data):
        runs_at_step = (data.active & data.xhat.isfinite().all(-1)).sum(0)
        pooled = bool(runs_at_step[runs_at_step > 0].min() < RUNS_PER_COMPONENT * mean.shape[-1])
        scores["nci"] = float(
            nci(mean, estimate.cov[kept], data.xhat, pooled=pooled, angles=angles, lengths=data.lengths)
        )
    scores["action_log_likelihood"] = float(estimate.log_likelihood[kept].sum() / data.active.sum())
    if estimate.ess is not None:
        scores["ess"] = float(estimate.ess[kept][data.active].mean())
    return {name: value for name, value in scores.items() if math.isfinite(value)}
