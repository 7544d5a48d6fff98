"""Rescales a learned Q or R by Gauss-Newton steps on the likelihood of the observations.

EM alone moves a variance only by the share of the innovation that it explains, so a guess that is too small hardly
moves, and one that is too large fades as 1 / steps. Here each component's log-variance is a parameter of a Kalman
filter on the step's affine model, which carries its derivatives along: the recursive prediction error method.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.core.linalg import diagonal, identity_like, sandwich, symmetrise, whitener
from torchinv.core.space import Space
from torchinv.core.tensors import pad_dims, tree_map
from torchinv.rkhs.equations import INITIAL_NOISE_STEPS
from torchinv.rkhs.smoothing import Linearised

# Step k forgets this many k-ths of the evidence so far, so a first guess fades as a power of k.
FORGETTING = 3.0
# Added to each step's information, so that a variance about which the data say nothing stays where it is.
DAMPING = 0.01
# The most that one step changes a log-variance.
MAX_CHANGE = 1.0
# Nothing is raised while the curvature of h makes up more than this share of an innovation's variance.
MAX_CURVATURE = 0.1
# In standard deviations. One wilder innovation would outweigh all other evidence for a long time.
MAX_INNOVATION = 10.0
# While a function is still wrong, the likeliest Q is often so small that EM would stop learning the function.
# So for about this many steps, only innovations that are clearly too large or too small count.
PATIENCE = 300.0
# Below this, an influence may be rounding.
LEAST_INFLUENCE = 1e-10
# In units of the first guess. A wider prior would say no more about the noise, and would round it away.
WIDEST_PRIOR = 1e10
# Data that stay exactly constant for a while would otherwise take a variance to zero, from which nothing returns.
LEAST_VARIANCE = 1e-20
# The derivatives take memory as the cube of the state's or the observation's size.
MAX_DIM = 64


class Evidence(NamedTuple):
    """About p log-variances: of one step, or summed over the steps so far with forgetting."""

    information: Tensor  # (*batch, p, p)
    score: Tensor  # (*batch, p)
    influence: Tensor  # (*batch, p), on the variance of the whitened innovations
    misfit: Tensor  # (*batch, p), their squares, weighed by that influence


class Sensitivity(NamedTuple):
    """In float64. Each slope is a derivative by one of p log-variances: those of Q, then those of R."""

    cov: Tensor  # (*batch, n, n), of the state
    mean_slopes: Tensor  # (*batch, p, n, 1)
    cov_slopes: Tensor  # (*batch, p, n, n)
    evidence: Evidence


class NoiseScales:
    """`learned` says which of Q and R are, and `spaces` are theirs."""

    def __init__(self, spaces: tuple[Space, Space], learned: tuple[bool, bool], learns_function: bool) -> None:
        self.counts = [space.dim * wanted for space, wanted in zip(spaces, learned, strict=True)]
        self.space = Space.joined(*(space for space, wanted in zip(spaces, learned, strict=True) if wanted))
        self.learns_function = learns_function

    @classmethod
    def if_sound(cls, spaces: tuple[Space, Space], known: Collection[str]) -> "NoiseScales | None":
        """For a model of which these of f, h, Q and R are `known`, or None if EM should work alone."""
        learned, learns_function = ("Q" not in known, "R" not in known), not {"f", "h"} <= set(known)
        # With a function and both noises unknown, the likelihood soon settles on calling everything noise.
        if not any(learned) or (learns_function and all(learned)) or max(space.dim for space in spaces) > MAX_DIM:
            return None
        return cls(spaces, learned, learns_function)

    def start(self, cov: Tensor, guesses: list[Tensor]) -> Sensitivity:
        """For a prior with this `cov`, and the first `guesses` at the learned noises."""
        cov, shape = cov.double(), (*cov.shape[:-2], self.space.dim)
        widest = WIDEST_PRIOR * torch.cat([diagonal(guess) for guess in guesses], -1).amax(-1, keepdim=True).detach()
        is_wide = (diagonal(cov) > widest) & (widest > 0)
        cov = rescaled(cov, torch.where(is_wide, widest / diagonal(cov).detach(), 1.0).log(), None)
        slopes, zeros = cov.new_zeros(*shape, *cov.shape[-2:]), cov.new_zeros(shape)
        return Sensitivity(cov, slopes[..., :1], slopes, Evidence(torch.diag_embed(zeros), zeros, zeros, zeros))

    def step(
        self, last: Sensitivity, model: Linearised, noise_covs: tuple[Tensor, Tensor], observed: Tensor, steps: Tensor
    ) -> tuple[Sensitivity, tuple[Tensor, ...]]:
        """The new sensitivity, and the changes to the log-variances of Q and of R, after this many `steps`."""
        steps = steps.double().unsqueeze(-1)
        trust = steps.square() / (steps.square() + PATIENCE**2) if self.learns_function else torch.ones_like(steps)
        q, r = (cov.double().expand(*steps.shape[:-1], -1, -1) for cov in noise_covs)
        q_count, r_count = self.counts
        q_slopes = pad(_scale_slopes(q, q_count), (0, 0, 0, 0, 0, r_count))
        r_slopes = pad(_scale_slopes(r, r_count), (0, 0, 0, 0, q_count, 0))
        latest, innovation_variances = _differentiated_step(last, model, q_slopes, r_slopes, observed, trust)
        informed = observed.any(-1, keepdim=True)
        memory = 1 - informed * FORGETTING / (steps + INITIAL_NOISE_STEPS)
        total = tree_map(lambda old, new: pad_dims(memory, old.ndim) * old + new, last.evidence, latest.evidence)
        total, changes = _changes(total, latest.evidence, steps, trust)
        changes = informed * changes
        # More noise would mostly widen the part of h that no slope explains, and the derivatives leave that out.
        curvature = diagonal(model.sensor.noise_cov - r)
        is_curved = (observed & (curvature > MAX_CURVATURE * innovation_variances)).any(-1, keepdim=True)
        changes = torch.where(is_curved, changes.clamp_max(0), changes)
        variances = torch.cat([diagonal(q)[..., :q_count], diagonal(r)[..., :r_count]], -1)
        changes = torch.where(variances < LEAST_VARIANCE, changes.clamp_min(0), changes)
        if self.space.angles:  # beyond half a turn, more noise looks the same, and nothing would stop its growth
            is_angle = changes.new_tensor([index in self.space.angles for index in range(self.space.dim)]) > 0
            changes = torch.where(is_angle & (variances > math.pi**2), changes.clamp_max(0), changes)
        return latest._replace(evidence=total), changes.split(self.counts, -1)


def rescaled(cov: Tensor, changes: Tensor, unseen: Tensor | None) -> Tensor:
    """`cov` with its log-variances moved by `changes`, except in the directions that `unseen` projects onto."""
    factors = (changes / 2).exp().to(cov)
    scaled = cov * (factors.unsqueeze(-1) * factors.unsqueeze(-2))
    if unseen is None:
        return scaled
    return sandwich(identity_like(cov) - unseen.to(cov), scaled) + sandwich(unseen.to(cov), cov)


def _scale_slopes(cov: Tensor, count: int) -> Tensor:
    """The derivatives (..., count, m, m) of `rescaled` by the first `count` changes, at zero."""
    return symmetrise(identity_like(cov)[:count].unsqueeze(-1) * cov.unsqueeze(-3))


def _differentiated_step(
    last: Sensitivity, model: Linearised, q_slopes: Tensor, r_slopes: Tensor, observed: Tensor, trust: Tensor
) -> tuple[Sensitivity, Tensor]:
    """A Kalman step with its derivatives and evidence, and the innovation's variances.

    `trust` weighs the part of the evidence that comes through the mean.
    """
    transition, sensor, innovation = model
    matrices = transition.slope, transition.noise_cov, sensor.slope, sensor.noise_cov, innovation.unsqueeze(-1)
    # Every matrix gets an axis for the p parameters.
    cov, f, q, h, r, innovation = (matrix.double().unsqueeze(-3) for matrix in (last.cov, *matrices))
    cov, cov_slopes, mean_slopes = sandwich(f, cov) + q, sandwich(f, last.cov_slopes) + q_slopes, f @ last.mean_slopes

    innovation_cov = sandwich(h, cov) + r
    white = whitener(innovation_cov, observed.unsqueeze(-2)).matrix
    h, r, r_slopes, innovation = white @ h, sandwich(white, r), sandwich(white, r_slopes), white @ innovation
    innovation = innovation.clamp(-MAX_INNOVATION, MAX_INNOVATION)
    widening, moving = sandwich(h, cov_slopes) + r_slopes, trust[..., None, None] * (h @ mean_slopes)
    influence, misfit = diagonal(widening).sum(-1), (innovation.mT @ widening @ innovation)[..., 0, 0]
    score = (misfit - influence) / 2 + (innovation.mT @ moving)[..., 0, 0]
    effects = torch.cat([widening.flatten(-2) / 2**0.5, moving.squeeze(-1)], -1)

    gain = cov @ h.mT
    kept = identity_like(cov) - gain @ h
    latest = Sensitivity(
        (sandwich(kept, cov) + sandwich(gain, r)).squeeze(-3),
        kept @ mean_slopes + (kept @ cov_slopes @ h.mT - gain @ r_slopes) @ innovation,
        sandwich(kept, cov_slopes) + sandwich(gain, r_slopes),
        Evidence(effects @ effects.mT, score, influence, misfit),
    )
    return latest, diagonal(innovation_cov).squeeze(-2)


def _changes(total: Evidence, latest: Evidence, steps: Tensor, trust: Tensor) -> tuple[Evidence, Tensor]:
    """The evidence that is left, and a Gauss-Newton step, or the largest for a variance that is far out."""
    damping = DAMPING * (steps + INITIAL_NOISE_STEPS) / (FORGETTING + 1)
    damped = whitener(total.information + damping.unsqueeze(-1) * identity_like(total.information))
    changes = damped.divide(latest.score.unsqueeze(-2)).squeeze(-2).clamp(-MAX_CHANGE, MAX_CHANGE)
    information = diagonal(total.information)
    standard_error = information.sqrt()
    changes = torch.where(total.score.abs() > 2 * standard_error, changes, trust * changes)

    # Such a variance hardly affects the likelihood, so the damping would hold it where it is.
    negligible = (information < damping / 10) & (total.influence > LEAST_INFLUENCE)
    wanted = (total.score > 4 * standard_error) | (total.misfit > 2 * total.influence)
    far_too_small = negligible & wanted & (steps > 2 * INITIAL_NOISE_STEPS)
    # The score cannot tell innovations that are a tenth of their claimed variance from ones that are a millionth.
    far_too_large = (total.misfit < total.influence / 10) & (latest.influence > 0.1) & (steps > INITIAL_NOISE_STEPS / 2)
    changes = torch.where(far_too_small, MAX_CHANGE, torch.where(far_too_large, -MAX_CHANGE, changes))
    # Each raise needs fresh evidence. Around a symmetric h, no Q has any influence, and the raises would never end.
    score = torch.where(far_too_small, total.score.minimum(4 * standard_error), total.score)
    return Evidence(total.information, score, total.influence * ~far_too_small, total.misfit * ~far_too_small), changes
