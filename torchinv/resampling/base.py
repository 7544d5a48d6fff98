"""The signature that all resamplers share, and how a filter applies one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchinv.core.errors import InputError, require_fraction
from torchinv.core.particles import Particles
from torchinv.core.space import Space
from torchinv.core.tensors import take


class Resampled(NamedTuple):
    """New particle i is a copy of old particle `ancestors[i]`, moved by `offsets[i]`."""

    ancestors: Tensor  # (..., N), integer
    log_weights: Tensor  # (..., N); the weights sum to one in expectation, which keeps likelihoods unbiased
    offsets: Tensor | None = None  # (..., N, d); None if no copy moves

    def positions(self, old_positions: Tensor) -> Tensor:
        copies = take(old_positions, self.ancestors)
        return copies if self.offsets is None else copies + self.offsets


class Resampler(nn.Module, ABC):
    """Replaces weighted particles with a set whose weights are equal, or closer to it."""

    @abstractmethod
    def forward(self, positions: Tensor, log_weights: Tensor, generator: Generator | None = None) -> Resampled:
        """Resample particles at `positions` (..., N, d) with normalised `log_weights` (..., N)."""


def equal_log_weights(like: Tensor) -> Tensor:
    return torch.full_like(like, -math.log(like.shape[-1]))


def checked_settings(resampler: Resampler, ess_threshold: float) -> tuple[Resampler, float]:
    if not isinstance(resampler, Resampler):
        raise InputError(f"resampler must be an object such as resampling.Systematic(), got {resampler!r}.")
    return resampler, require_fraction("ess_threshold", ess_threshold)


def resample(
    belief: Particles,
    positions: Tensor,
    space: Space,
    resampler: Resampler,
    ess_threshold: float,
    generator: Generator | None,
    shift: Callable[[Any, Tensor], Any] = torch.add,
) -> Particles:
    """Resample the runs whose effective sample size is below `ess_threshold` times the particle count.

    Equal weights are left alone even at a threshold of 1, because resampling them would only add noise.
    `shift` moves the particles' states by an offset in position.
    """
    count = belief.log_weights.shape[-1]
    uneven = belief.log_weights.amax(-1) > belief.log_weights.amin(-1)
    # Both tests are False for a diverged run, whose weights are NaN.
    due = uneven if ess_threshold == 1 else belief.ess < ess_threshold * count
    if not due.any():
        return belief
    positions = space.unwrap(belief.without_lost(positions), belief.log_weights.exp())
    if due.all():
        ancestors, log_weights, offsets = resampler(positions, belief.log_weights, generator)
    else:
        ancestors, log_weights, offsets = resampler(positions[due], belief.log_weights[due], generator)
        ancestors = torch.arange(count, device=due.device).expand(*due.shape, -1).index_put((due,), ancestors)
        log_weights = belief.log_weights.index_put((due,), log_weights)
        offsets = None if offsets is None else torch.zeros_like(positions).index_put((due,), offsets)
    states = take(belief.states, ancestors)
    return Particles(states if offsets is None else shift(states, offsets), log_weights, belief.log_likelihood)
