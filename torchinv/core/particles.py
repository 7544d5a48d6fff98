"""Weighted particles, shared by the forward, inverse and learned particle filters."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import DivergenceWarning
from torchinv.core.estimate import Estimate
from torchinv.core.linalg import matmul, weighted_cov
from torchinv.core.shortcuts import surely, surely_finite
from torchinv.core.space import Space

Shift = Callable[[Any, Tensor], Any]
"""Moves the states of particles by offsets in position."""


class Particles(NamedTuple):
    states: Any  # vectors (*batch, N, n), or another filter's belief with batch shape (*batch, N)
    log_weights: Tensor  # (*batch, N)
    log_likelihood: Tensor  # (*batch), of all observations so far

    @classmethod
    def equally_weighted(cls, states: Any, positions: Tensor) -> "Particles":
        log_weights = positions.new_full(positions.shape[:-1], -math.log(positions.shape[-2]))
        return cls(states, log_weights, positions.new_zeros(positions.shape[:-2]))

    @property
    def ess(self) -> Tensor:
        """The effective sample size, from 1 to N."""
        return self.log_weights.detach().softmax(-1).square().sum(-1).reciprocal()

    def reweigh(self, states: Any, positions: Tensor, log_density: Tensor) -> "Particles":
        """Move on to `states`, and multiply each weight by the density of the observation.

        A particle that is no longer finite gets weight zero. If none is left, the run's weights are NaN.
        """
        log_weights = self.log_weights + log_density
        if not (surely_finite(positions) and surely_finite(log_density)):
            alive = positions.isfinite().all(-1) & ~log_density.isnan()
            if log_density.requires_grad and surely(~alive.all()):
                message = "Some particles are not finite. The estimates leave them out, but gradients may be NaN."
                warnings.warn(message, DivergenceWarning, stacklevel=2)
            log_weights = torch.where(alive, log_weights, -math.inf)
        # The old weights are part of this sum, so it also holds after a step that did not resample.
        increment = log_weights.logsumexp(-1)
        return Particles(states, log_weights.log_softmax(-1), self.log_likelihood + increment)

    def mean(self, positions: Tensor, space: Space) -> Tensor:
        return _centre(self.without_lost(positions), self.log_weights.exp(), space)[0]

    def estimate(self, positions: Tensor, space: Space, keep_cov: bool = True) -> Estimate:
        weights = self.log_weights.exp()
        positions = self.without_lost(positions)
        mean, offsets, slip = _centre(positions, weights, space)
        cov = weighted_cov(offsets - slip, weights) if keep_cov else None
        ess = weights.detach().square().sum(-1).reciprocal()  # `self.ess`, without a second exponential
        return Estimate(mean, cov, self.log_likelihood, ess, particles=positions, log_weights=self.log_weights)

    def without_lost(self, positions: Tensor) -> Tensor:
        """`positions` with zeros for the weightless particles, since 0 * NaN would spoil every sum."""
        if surely_finite(self.log_weights):
            return positions
        return torch.where(self.log_weights.isneginf().unsqueeze(-1), 0.0, positions)


class Lineage(NamedTuple):
    """Where the particles of a step came from, which a smoother follows back."""

    parents: Tensor  # (*batch, N), the place of each one's parent before the step
    log_weights: Tensor  # (*batch, N), before the observation


def traced(
    resample: Callable[[Particles, Shift], Particles], belief: Particles, shift: Shift, trace: bool
) -> tuple[Particles, Lineage | None]:
    """`resample(belief, shift)`, and if `trace` is set, which particle each new one is a copy of."""
    if not trace:
        return resample(belief, shift), None
    places = torch.arange(belief.log_weights.shape[-1], device=belief.log_weights.device)
    labelled = belief._replace(states=(belief.states, places.expand_as(belief.log_weights)))
    drawn = resample(labelled, lambda both, offsets: (shift(both[0], offsets), both[1]))
    return drawn._replace(states=drawn.states[0]), Lineage(drawn.states[1], drawn.log_weights)


def _centre(positions: Tensor, weights: Tensor, space: Space) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the offsets from a first guess at it, and how far (..., 1, n) that guess was off.

    Rounded weights do not sum to one, which far from the origin would move the mean by more than the spread.
    """
    guess, offsets = space.centre(positions, weights)
    slip = matmul(weights.detach().unsqueeze(-2), offsets.detach())
    return space.wrap(guess + slip.squeeze(-2)), offsets, slip
