"""The way from a filter to its predictions and forecasts, whose code `torchinv.foresight` registers."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.arrays import Numbers
from torchinv.core.estimate import Estimate
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step

PREDICTED = ("prediction", "prediction_cov")


class Future(NamedTuple):
    """What the caller of `forecast` says about the rows to come, unchecked."""

    steps: int | None
    x: Numbers
    u: Numbers
    dt: Numbers


@singledispatch
def foreseen(module: Any, belief: Any, known: Sequence[Tensor], at: Step) -> dict[str, Tensor]:
    """The fields `PREDICTED` of the step `at`, from the belief before it. `known` is [] or [x]."""
    raise NotImplementedError


@singledispatch
def foreseen_rows(module: Any, beliefs: Any, known: Sequence[Tensor], block: Any) -> dict[str, Tensor]:
    """`foreseen` for a block of rows of a filter that is parallel in time. All have the batch (runs, steps)."""
    raise NotImplementedError


@singledispatch
def forecasted(module: Any, sequences: list[Tensor], timeline: Timeline, future: Future, options: Any) -> Estimate:
    """The rows that follow `sequences`."""
    raise NotImplementedError


def step_shares(start: Tensor, so_far: Tensor, first_k: int, truncate: int | None) -> Tensor:
    """Each row's log-likelihood, from the running sum (runs, steps) and its value before the step `first_k`."""
    # A very wide prior starts the sum away from zero, which belongs to the first row's density.
    start = start if first_k > 1 else torch.zeros_like(start)
    before = torch.cat([start.unsqueeze(1), so_far[:, :-1]], 1)
    if truncate:  # A cut has taken the earlier rows' gradient out of the sum.
        last_k = torch.arange(so_far.shape[1], device=so_far.device) + first_k - 1
        before = torch.where(last_k % truncate == 0, before.detach(), before)
    return so_far - before


def lost_predictions(result: Estimate) -> Tensor:
    """(runs, steps): True where a prediction is no number. Its variance may be infinite, for an ignored sensor."""
    if result.prediction is None or result.prediction_cov is None:
        return torch.zeros_like(result.mean[..., 0], dtype=torch.bool)
    return ~result.prediction.isfinite().all(-1) | result.prediction_cov.isnan().flatten(-2).any(-1)


def tidied(result: Estimate, observations: Tensor, timeline: Timeline) -> dict[str, Any]:
    """The predictions and the steps' log-likelihoods, made right for padding and for missing inputs."""
    changes = {name: rows for name in PREDICTED if (rows := getattr(result, name)) is not None}
    if "prediction_cov" in changes and timeline.given_u is not None and (gaps := timeline.given_u.isnan()).any():
        unknown = gaps.any(-1, keepdim=True) & observations.isnan()  # Their predictions rest on a stand-in for u.
        masks = unknown, unknown.unsqueeze(-1) | unknown.unsqueeze(-2)
        changes = {name: changes[name].where(~mask, torch.nan) for name, mask in zip(PREDICTED, masks, strict=True)}
    shares = result.step_log_likelihood
    shares = shares if shares is None or timeline.active is None else torch.where(timeline.active, shares, 0.0)
    return {name: timeline.held(rows) for name, rows in changes.items()} | {"step_log_likelihood": shares}
