"""An estimate's errors, and what each step of each run contributes to a score."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.linalg import Whitener, diagonal, safe_sqrt, whitener
from torchinv.core.sequences import within
from torchinv.core.space import Space

# Covariances are factorised a few steps at a time, so that a large state does not multiply the memory needed.
CHUNK_ENTRIES = 2**20


class Terms(NamedTuple):
    """Values (runs, steps) whose mean over the `scored` places is a score."""

    values: Tensor
    scored: Tensor

    def sums(self, axis: int | None = None) -> tuple[Tensor, Tensor]:
        return torch.where(self.scored, self.values, 0.0).sum(axis), self.scored.sum(axis)

    def mean(self, per_step: bool = False) -> Tensor:
        total, count = self.sums(0 if per_step else None)
        return total / count

    def standard_error(self) -> Tensor:
        """Of the mean, with runs as the independent units. NaN for a single run."""
        totals, counts = self.sums(1)
        runs = (counts > 0).sum()
        return ((totals - self.mean() * counts).square().sum() * runs / (runs - 1)).sqrt() / counts.sum()


def checked_components(components: Sequence[int] | None, dim: int) -> list[int] | slice:
    if components is None:
        return slice(None)
    if not isinstance(components, Sequence) or not components or not all(index in range(dim) for index in components):
        raise InputError(f"components must be numbers from 0 to {dim - 1}, got {components!r}.")
    return [int(index) for index in components]


class Errors:
    """The errors of `mean` on the chosen components, at the steps that have a label for all of them."""

    def __init__(
        self,
        mean: Tensor,
        truth: Tensor,
        angles: Iterable[int],
        components: Sequence[int] | None,
        lengths: Tensor | None,
    ) -> None:
        if not isinstance(mean, Tensor) or not isinstance(truth, Tensor):
            raise InputError("Metrics take tensors, as in rmse(out.mean, data.xhat).")
        if mean.ndim != 3 or mean.shape != truth.shape:
            raise InputError(
                f"mean and truth must share a shape (runs, steps, n), got {tuple(mean.shape)} and {tuple(truth.shape)}."
            )
        if mean.is_complex() or truth.is_complex():
            raise InputError("Metrics take real vectors. Filter and score the runs without as_complex().")
        self.shape, self.chosen = mean.shape, checked_components(components, mean.shape[-1])
        self.space = Space(mean.shape[-1], angles)
        error, labelled = self.space.residual(truth, mean)
        self.scored = labelled[..., self.chosen].all(-1)
        if lengths is not None:
            self.scored = self.scored & within(torch.as_tensor(lengths, device=mean.device), mean.shape[1])
        if not self.scored.any():
            raise InputError("There is nothing to score: no step has a label for every component.")
        self.error = torch.where(self.scored.unsqueeze(-1), error[..., self.chosen], 0.0)

    def squared(self) -> Terms:
        return Terms(self.error.square().sum(-1), self.scored)


class Claims:
    """The errors, set against the covariance that the filter claimed for them."""

    def __init__(self, errors: Errors, cov: Tensor) -> None:
        if cov.shape != (*errors.shape, errors.shape[-1]):
            raise InputError(f"cov must have shape {(*errors.shape, errors.shape[-1])}, got {tuple(cov.shape)}.")
        self.error, self.scored = errors.error, errors.scored
        self.cov = cov[..., errors.chosen, :][..., errors.chosen]

    def covered(self, level: float) -> Terms:
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, got {level}.")
        slack = NormalDist().inv_cdf((1 + level) / 2) * safe_sqrt(diagonal(self.cov)) - self.error.abs()
        # A comparison alone would count a NaN estimate as an ordinary miss.
        return Terms(torch.where(slack.isnan(), slack, (slack >= 0).to(slack)).mean(-1), self.scored)

    def normalised(self) -> Terms:
        return Terms(self._distance / self.error.shape[-1], self.scored)

    def credibility(self, pooled: bool) -> Terms:
        error, (runs, _, dim) = self.error.double(), self.error.shape
        if pooled:
            moment = error.flatten(0, 1).mT @ error.flatten(0, 1) / self.scored.sum()
        elif runs > dim:
            moment = torch.einsum("rsi,rsj->sij", error, error) / self.scored.sum(0).clamp_min(1)[:, None, None]
        else:
            raise InputError(f"The NCI needs many more runs than components ({dim}), got {runs}. Pass pooled=True.")
        deserved = torch.einsum("...ij,r...j->r...i", whitener(moment).matrix, error).square().sum(-1).to(self.error)
        scored = self.scored & (deserved != 0)  # an error of exactly zero says nothing about credibility
        return Terms(
            10 * (torch.where(scored, self._distance, 1.0) / torch.where(scored, deserved, 1.0)).log10(), scored
        )

    def log_density(self) -> Terms:
        """Of the errors, under a Gaussian with the claimed covariance."""
        return Terms(-self._distance / 2 - self._whitened[1], self.scored)

    @property
    def _distance(self) -> Tensor:
        """e' cov^-1 e."""
        return self._whitened[0]

    @cached_property
    def _whitened(self) -> tuple[Tensor, Tensor]:
        size, distances, normalisers = max(1, CHUNK_ENTRIES // self.cov[:, 0].numel()), [], []
        for errors, covs in zip(self.error.double().split(size, 1), self.cov.split(size, 1), strict=True):
            white = floored_whitener(covs, errors)
            distances.append(white.distance(errors))
            normalisers.append(white.log_normaliser)
        return torch.cat(distances, 1).to(self.error), torch.cat(normalisers, 1).to(self.error)


def floored_whitener(cov: Tensor, error: Tensor) -> Whitener:
    """In float64. Collapsed particles claim a variance of zero, which counts as 90 dB too confident, not infinitely."""
    rounding = error.shape[-1] * torch.finfo(cov.dtype).eps
    floor = 1e-9 * error.double().square() + rounding * diagonal(cov).double()
    return whitener(cov.double() + torch.diag_embed(floor))
