"""Turns the candidates' likelihoods into probabilities that allow for collapsed clouds and for Monte Carlo error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.analysis.evidence import MAX_ERROR, Evidence

# A few hundred particles cannot show that an action is more than a few hundred times less likely than they saw.
MAX_LOSS = 6.0


class Odds(NamedTuple):
    log_likelihood: Tensor  # (..., candidates)
    variance: Tensor  # (..., candidates, candidates), the Monte Carlo error of each difference between two

    def probability(self, prior: Tensor) -> Tensor:
        """Bayes's rule, averaged over the errors by the probit approximation, one pair at a time."""
        gaps = self.log_likelihood.unsqueeze(-2) - self.log_likelihood.unsqueeze(-1)
        against = prior.log() + gaps / (1 + math.pi / 8 * self.variance).sqrt()
        return (prior.log() - against.logsumexp(-1)).softmax(-1)


class Weighing(NamedTuple):
    so_far: Odds  # after each row of each run
    overall: Odds
    collapsed: Tensor  # (runs, steps, candidates)


def bounded(rows: Tensor, collapsed: Tensor) -> Tensor:
    """The log-likelihoods (..., candidates) of single rows, with the collapsed ones not far below the best."""
    best = rows.amax(-1, keepdim=True)
    return torch.where(collapsed, rows.maximum(best - MAX_LOSS), rows).where(best.isfinite(), 0.0)


def weighed(evidence: Sequence[Evidence]) -> Weighing:
    raw, scatter, collapsed = (torch.stack([one[field] for one in evidence], 2) for field in range(3))
    # Where the best cloud has collapsed too, the order of the candidates is left to chance.
    is_chance = collapsed.gather(-1, raw.argmax(-1, keepdim=True))
    limit = torch.where(is_chance, MAX_LOSS / 2, MAX_ERROR).unsqueeze(-1)
    scatter = scatter * (limit / scatter.norm(dim=-1, keepdim=True)).clamp_max(1)
    # The logarithm of an unbiased estimate is too low by half its variance, which would favour the exact filters.
    bias = torch.where(collapsed, 0.0, scatter.square().sum(-1) / 2)
    rows = bounded(raw + bias, collapsed)

    # The first sum is the steadier, and the second sees errors that last.
    variance = _squared_gaps(scatter).cumsum(1).maximum(_squared_gaps(scatter.cumsum(1)))
    totals, bias = rows.cumsum(1), bias.cumsum(1)
    so_far = Odds(totals, variance + _doubt(bias))
    lost = torch.where(collapsed, rows.amax(-1, keepdim=True) - rows, 0.0).sum(1)
    overall = Odds(_robust_sum(totals[:, -1], lost), variance[:, -1].sum(0) + _doubt(bias[:, -1].sum(0)))
    return Weighing(so_far, overall, collapsed)


def _squared_gaps(scatter: Tensor) -> Tensor:
    return (scatter.unsqueeze(-2) - scatter.unsqueeze(-3)).square().sum(-1)


def _doubt(bias: Tensor) -> Tensor:
    """The correction is only of first order, and may be off by half."""
    return _squared_gaps(bias.unsqueeze(-1) / 2)


def _robust_sum(totals: Tensor, lost: Tensor) -> Tensor:
    """Over runs. What a candidate `lost` in collapsed rows cannot put it further behind than it usually is."""
    behind = totals.amax(-1, keepdim=True) - totals
    excess = (behind - behind.quantile(0.5, dim=0).clamp_min(MAX_LOSS)).clamp_min(0)
    return (totals + excess.minimum(lost)).sum(0)
