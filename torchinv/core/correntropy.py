"""Robust measurement updates, which widen the noise of an observation that lies far from its prediction."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchinv.core.errors import InputError, require_count, require_fraction, require_positive
from torchinv.core.linalg import identity_like, matvec, sandwich, whitener
from torchinv.core.recipe import Recorded

# A weight of zero would make the widened covariance infinite. At this weight the gain is already nil.
MIN_WEIGHT = 1e-12


class Robustness(Recorded, ABC):
    """An option of the Kalman and ensemble updates."""

    # Whether the posterior covariance also counts the widened noise, or only the gain does.
    widens_posterior: bool

    @abstractmethod
    def forward(self, innovation: Tensor, observed: Tensor, predicted_cov: Tensor, noise_cov: Tensor) -> Tensor:
        """The matrix A that turns the noise covariance R into A R A'. `predicted_cov` is H P H'."""


def checked_robustness(correntropy: Robustness | None) -> Robustness | None:
    if correntropy is not None and not isinstance(correntropy, Robustness):
        raise InputError(f"correntropy must be Correntropy(...) or MixtureCorrentropy(...), got {correntropy!r}.")
    return correntropy


class Correntropy(Robustness):
    """The maximum correntropy criterion: the gain uses R / l, with l = exp(-r' R^-1 r / (2 bandwidth^2)).

    `bandwidth` is in standard deviations of the noise. Keep it above the size of an ordinary innovation r, or
    the filter stops listening. A very wide one gives the plain filter.
    """

    widens_posterior = False

    def __init__(self, bandwidth: float = 5.0) -> None:
        super().__init__()
        self.bandwidth = require_positive("bandwidth", bandwidth)

    def forward(self, innovation: Tensor, observed: Tensor, predicted_cov: Tensor, noise_cov: Tensor) -> Tensor:
        weight = _kernel(whitener(noise_cov, observed).distance(innovation), self.bandwidth)
        return weight.clamp_min(MIN_WEIGHT).rsqrt()[..., None, None] * identity_like(noise_cov)


class MixtureCorrentropy(Robustness):
    """Weighs each whitened component of the residual by two Gaussian kernels, and iterates on the update.

    A residual e gets a weight in proportion to share G1(e) / b1^2 + (1 - share) G2(e) / b2^2, which is 1 at
    e = 0, for the two `bandwidths` b1 and b2.
    """

    widens_posterior = True

    def __init__(self, bandwidths: tuple[float, float] = (3.0, 6.0), share: float = 0.5, iterations: int = 3) -> None:
        super().__init__()
        if not isinstance(bandwidths, tuple | list) or len(bandwidths) != 2:
            raise InputError(f"bandwidths must be two numbers, got {bandwidths!r}.")
        self.bandwidths = [require_positive("bandwidths", bandwidth) for bandwidth in bandwidths]
        self.share = require_fraction("share", share)
        self.iterations = require_count("iterations", iterations)

    def forward(self, innovation: Tensor, observed: Tensor, predicted_cov: Tensor, noise_cov: Tensor) -> Tensor:
        white = whitener(noise_cov, observed)
        stretch = self._stretch(matvec(white.matrix, innovation), white.factor, white.matrix)
        for _ in range(self.iterations - 1):
            widened = sandwich(stretch, noise_cov)
            # What the update would leave of the innovation: r - H K r.
            residual = matvec(widened, matvec(whitener(predicted_cov + widened, observed).precision, innovation))
            stretch = self._stretch(matvec(white.matrix, residual), white.factor, white.matrix)
        return stretch

    def _stretch(self, errors: Tensor, factor: Tensor, inverse_factor: Tensor) -> Tensor:
        first, second = self.bandwidths
        heights = self.share / first**2, (1 - self.share) / second**2
        mixed = heights[0] * _kernel(errors.square(), first) + heights[1] * _kernel(errors.square(), second)
        weights = mixed / sum(heights)
        return (factor * weights.clamp_min(MIN_WEIGHT).rsqrt().unsqueeze(-2)) @ inverse_factor


def _kernel(squared_distance: Tensor, bandwidth: float) -> Tensor:
    return torch.exp(-squared_distance / (2 * bandwidth**2))
