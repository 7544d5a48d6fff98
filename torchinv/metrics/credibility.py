"""The non-credibility index, which sets the covariance that a filter claimed against the one that it deserved."""

import math

import torch
from torch import Tensor

from torchinv.core.linalg import diagonal, whitener
from torchinv.metrics.errors import CHUNK_ENTRIES, FLOOR, Claims, Terms

DECIBELS = 10 / math.log(10)
# From this many runs on, the bias of the plain index is below 0.15 dB, and it is left as the thesis defines it.
MANY_RUNS = 30


def credibility(claims: Claims, pooled: bool = False) -> Terms:
    """Terms in dB whose mean, at each step and overall, is the NCI.

    Unless `pooled`, each also holds its run's pull on the other runs' terms, so their spread gives the standard error.
    """
    scored = claims.scored & claims.error.ne(0).any(-1)  # an error of exactly zero says nothing about credibility
    counts = claims.scored.sum(None if pooled else 0).clamp_min(1).double()
    if pooled:
        leverage = _whitened(claims.error.flatten(0, 1), claims.rounding).square().sum(-1).view_as(scored)
        return Terms(DECIBELS * _log_ratio(claims.distance, counts * leverage, scored), scored)

    size = max(1, CHUNK_ENTRIES // (max(len(scored), claims.error.shape[-1]) * claims.error.shape[-1]))
    pieces = [_leverages(errors, claims.rounding) for errors in claims.error.transpose(0, 1).split(size)]
    leverage, pull = (torch.cat(piece).T for piece in zip(*pieces, strict=True))
    # Each error is part of its own reference. If the errors are Gaussian, their leverages have a beta distribution,
    # and this scale gives them the mean logarithm of a chi-square, for any number of runs.
    unbiased = 2 * torch.digamma(torch.maximum(counts, claims.rank) / 2).exp()
    scale = torch.where(counts < claims.rank.clamp_min(MANY_RUNS), unbiased, counts)
    pull = pull - Terms(pull, scored).mean(per_step=True).nan_to_num()
    return Terms(DECIBELS * (_log_ratio(claims.distance, scale * leverage, scored) + pull), scored)


def _log_ratio(claimed: Tensor, deserved: Tensor, scored: Tensor) -> Tensor:
    return (torch.where(scored, claimed, 1.0) / torch.where(scored, deserved, 1.0)).log()


def _whitened(errors: Tensor, rounding: float) -> Tensor:
    """`errors` (..., runs, n), whitened by the sum of their outer products. Rounding is no direction of its own."""
    moment = errors.mT @ errors
    return errors @ whitener(moment + torch.diag_embed(max(rounding, FLOOR) * diagonal(moment))).matrix.mT


def _leverages(errors: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """Each error's squared whitened length, and by how much the others' logarithms would grow in all without it.

    The second is the jackknife, by Sherman and Morrison's formula. The others are averaged inside the logarithm,
    which is exact for one component, and spares a loop over pairs of runs.
    """
    white = _whitened(errors, rounding)
    leverage = white.square().sum(-1)
    white, own = white.detach(), leverage.detach()
    directions = white / own.sqrt().clamp_min(1e-150).unsqueeze(-1)
    overlap = ((white @ (directions.mT @ directions)) * white).sum(-1) - own
    others = (own.ne(0).sum(-1, keepdim=True) - 1).clamp_min(1)
    return leverage, others * (overlap.clamp_min(0) / (1 - own).clamp_min(FLOOR) / others).log1p()
