"""The ensemble Kalman update, shared by the forward, inverse and learned ensemble filters."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchinv.core.correntropy import Robustness, checked_robustness
from torchinv.core.errors import InputError, require_positive
from torchinv.core.estimate import Estimate
from torchinv.core.limits import require_samples
from torchinv.core.linalg import Whitener, diagonal, matmul, sandwich, symmetrise, whitener
from torchinv.core.module import Module
from torchinv.core.shortcuts import surely
from torchinv.core.space import Space

# Too few members give a covariance of low rank. With little noise, this relative ridge spreads the misfit
# over all components, where the Cholesky order would put it on the last ones.
RANK_RIDGE = 1e-9
# The surprise at which a run counts as lost: two wild innovations in a row, or eight clearly too large.
LOST = 8.0
MAX_OVERCONFIDENCE = 2.0

SampledGain = bool | Literal["if_possible"] | None


class Strain(NamedTuple):
    """The signs, each (*batch), that an ensemble claims too little spread. `core/collapse.py` reads them."""

    surprise: Tensor  # grows while innovations are far too large, and stays once it reaches LOST
    pinned: Tensor  # how many directions the observations pinned down, summed over the steps


class Ensemble(NamedTuple):
    members: Any  # vectors (*batch, M, n), or another filter's belief with batch shape (*batch, M)
    log_likelihood: Tensor  # (*batch), of all observations so far
    strain: Strain | None = None

    @classmethod
    def start(cls, members: Any, zeros: Tensor) -> "Ensemble":
        """`zeros` has the batch's shape."""
        return cls(members, zeros, Strain(zeros, zeros))


class Forecast(NamedTuple):
    """What an ensemble expects to observe."""

    values: Tensor  # (*batch, M, m), without noise
    noise: Tensor  # (*batch, M, m), one zero-mean draw per member
    noise_cov: Tensor  # (*batch, m, m)


def sample_cov(offsets: Tensor, other_offsets: Tensor) -> Tensor:
    return matmul(offsets.mT, other_offsets) / (offsets.shape[-2] - 1)


def centred(members: Tensor) -> Tensor:
    return members - members.mean(-2, keepdim=True)


def ensemble_estimate(points: Tensor, space: Space, log_likelihood: Tensor, keep_cov: bool = True) -> Estimate:
    mean, offsets = space.centre(points)
    cov = symmetrise(sample_cov(offsets, offsets)) if keep_cov else None
    log_weights = points.new_full((), -math.log(points.shape[-2])).expand(points.shape[:-1])
    return Estimate(mean, cov, log_likelihood, particles=points, log_weights=log_weights)


class EnsembleUpdate(Module):
    """How an observation shifts each member. `EnKF` describes the options.

    `spaces` are the state's and the observation's. `tapers` multiply the covariances (n, m) and (m, m).
    """

    cross_taper: Tensor
    observed_taper: Tensor

    def __init__(
        self,
        spaces: tuple[Space, Space],
        members: int,
        *,
        sampled_gain: SampledGain = False,
        deterministic: bool = False,
        inflation: float = 1.0,
        tapers: tuple[Any, Any] | None = None,
        correntropy: Robustness | None = None,
    ) -> None:
        super().__init__()
        self.space, self.observed_space = spaces
        members, dim = require_samples("members", members, minimum=2), self.observed_space.dim
        needs_exact = deterministic or tapers is not None
        if sampled_gain == "if_possible":
            sampled_gain = members > 2 * dim and not needs_exact
        if not isinstance(sampled_gain, bool | None):
            raise InputError(f"sampled_gain must be true, false or 'if_possible', got {sampled_gain!r}.")
        if sampled_gain and needs_exact:
            raise InputError("The deterministic form and localisation need sampled_gain=False.")
        if sampled_gain and members <= dim + 1:
            raise InputError(
                f"With sampled_gain=True, {members} members would collapse onto one point when observing "
                f"{dim} components. Use more members, or sampled_gain=False."
            )
        self.sampled_gain = bool(sampled_gain)
        self.deterministic, self.localised = deterministic, tapers is not None
        self.members = members
        # With localisation, each component sees few of the observations.
        self.can_overfit = not self.localised and self.overconfidence(dim) > MAX_OVERCONFIDENCE
        self.inflation = require_positive("inflation", inflation)
        self.correntropy = checked_robustness(correntropy)
        if tapers is not None:
            self.hold("cross_taper", tapers[0])
            self.hold("observed_taper", tapers[1])

    def forward(
        self, points: Tensor, forecast: Forecast, observation: Tensor, own_noise: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Each member's shift (*batch, M, n), and the Gaussian log-density of `observation` (*batch, m).

        `own_noise` (*batch, M, m) gives each member its own version of the observation.
        """
        return self.watched(None, points, forecast, observation, own_noise)[:2]

    def watched(
        self,
        strain: Strain | None,
        points: Tensor,
        forecast: Forecast,
        observation: Tensor,
        own_noise: Tensor | float = 0.0,
    ) -> tuple[Tensor, Tensor, Strain | None]:
        """Like a call, and `strain` brought up to date."""
        expected, spread = self.observed_space.centre(forecast.values)
        # Wrapping once, at the mean, keeps members on both sides of the cut from being pulled apart.
        innovation, observed = self.observed_space.residual(observation, expected)
        spread = torch.where(observed.unsqueeze(-2), spread, 0.0)
        _, offsets = self.space.centre(points)
        # As in the Kalman update, the m x m algebra is too delicate for float32.
        precise = torch.float64 if self.observed_space.dim > 1 else points.dtype
        predicted_cov, noise_cov = self._own_cov(spread.to(precise)), forecast.noise_cov.to(precise)
        nominal = white = whitener(predicted_cov + noise_cov, observed)

        weighed_noise = forecast.noise.to(precise)
        if self.correntropy is not None:
            stretch = self.correntropy(innovation.to(precise), observed, predicted_cov, noise_cov)
            weighed_noise, noise_cov = weighed_noise @ stretch.mT, sandwich(stretch, noise_cov)
            white = whitener(predicted_cov + noise_cov, observed)
        varied = spread.to(precise)
        if self.sampled_gain:
            varied = varied + centred(weighed_noise)
            white = whitener(sample_cov(varied, varied), observed)
        cross = sample_cov(offsets.to(precise), varied) * (self.cross_taper if self.localised else 1.0)
        gain = white.divide(cross).to(points)

        shifts = matmul(innovation.unsqueeze(-2) + own_noise, gain.mT)
        if self.deterministic:
            shifts = shifts - spread @ _square_root_gain(cross, white, whitener(noise_cov, observed)).to(points).mT
        else:
            shifts = shifts - matmul(
                spread + (forecast.noise if self.sampled_gain else centred(forecast.noise)), gain.mT
            )
        if isinstance(self.inflation, Tensor) or self.inflation != 1:
            growth = (self.inflation - 1) * observed.any(-1).to(points)[..., None, None]
            shifts = shifts + growth * (offsets + centred(shifts))
        nominal = nominal.to(points)
        distance = nominal.distance(innovation)
        if strain is not None:
            strain = self._strained(strain, distance.detach(), nominal.matrix, spread, observed)
        return shifts, torch.add(-nominal.log_normaliser, distance, alpha=-0.5), strain

    def overconfidence(self, pinned: float) -> float:
        """The squared error over the claimed variance, for an update that pins down this many directions.

        It is a regression on as many predictors, whose error on a new case exceeds its residual on the members.
        """
        members, free = self.members, max(self.members - 2 - max(pinned, 1), 0.1)
        return (members + 1) * (members - 1) * max(members - 2, 1) / (members * free * (free + 1))

    def _strained(self, strain: Strain, distance: Tensor, white: Tensor, spread: Tensor, observed: Tensor) -> Strain:
        count: Any = observed.shape[-1] if surely(observed) else observed.sum(-1)
        # A chi-square exceeds this divisor less than once in a hundred. Outliers are no surprise to a robust filter.
        change = (distance / (2 * count + 8)).log().clamp(-2, LOST / 2 if self.correntropy is None else 1)
        change = change if isinstance(count, int) else change * (count > 0)
        surprise = torch.where(strain.surprise >= LOST, strain.surprise, (strain.surprise + change).relu())
        if not self.can_overfit:
            return Strain(surprise, strain.pinned)
        pinned = matmul(spread.detach(), white.detach().mT).square().sum((-2, -1)) / (self.members - 1)
        return Strain(surprise, strain.pinned + pinned)

    def _own_cov(self, spread: Tensor) -> Tensor:
        cov = sample_cov(spread, spread)
        if self.localised:
            return cov * self.observed_taper
        return cov + torch.diag_embed(RANK_RIDGE * diagonal(cov)) if spread.shape[-2] <= spread.shape[-1] else cov


def _square_root_gain(cross: Tensor, innovation: Whitener, noise: Whitener) -> Tensor:
    """Andrews's gain C S^-T/2 (S^1/2 + R^1/2)^-1, which shrinks the spread to (I - K H) P without any draws."""
    roots = innovation.factor + noise.factor
    roots = roots + torch.diag_embed(diagonal(roots) == 0)
    gain: Tensor = torch.linalg.solve_triangular(roots, cross @ innovation.matrix.mT, upper=False, left=False)
    return gain
