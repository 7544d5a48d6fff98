"""The Kalman equations, shared by every Gaussian filter, forward or inverse."""

from typing import NamedTuple

from torch import Tensor

from torchinv.core.linalg import identity_like, matvec, sandwich, whitener
from torchinv.core.space import Space
from torchinv.core.transforms import Affine


class GaussianBelief(NamedTuple):
    mean: Tensor  # (*batch, n)
    cov: Tensor  # (*batch, n, n)
    log_likelihood: Tensor  # (*batch), of all observations so far


def predict(belief: GaussianBelief, transition: Affine) -> GaussianBelief:
    return GaussianBelief(transition.value, transition.output_cov(belief.cov), belief.log_likelihood)


def condition(
    belief: GaussianBelief, sensor: Affine, observation: Tensor, state_space: Space, observed_space: Space
) -> tuple[GaussianBelief, Tensor]:
    """The belief after `observation`, whose NaN components are skipped, and the gain (*batch, n, m)."""
    innovation, observed = observed_space.residual(observation, sensor.value)
    white = whitener(sensor.output_cov(belief.cov), observed)
    gain = belief.cov @ sensor.slope.mT @ white.precision
    # Joseph's form is a sum of two PSD terms, so rounding cannot cancel it into an indefinite matrix.
    kept = identity_like(belief.cov) - gain @ sensor.slope
    cov = sandwich(kept, belief.cov) + sandwich(gain, sensor.noise_cov)
    mean = state_space.wrap(belief.mean + matvec(gain, innovation))
    return GaussianBelief(mean, cov, belief.log_likelihood + white.log_prob(innovation)), gain
