"""The one-step-prediction form: an observation changes the estimate of the next step, not of its own.

Both f and h are expanded at the same prediction, and one gain does the work of the update and the prediction:
K = (F P H' + M) S^-1, where M is the covariance of their quadratic terms (thesis sections 3.1 and 3.2).
"""

from typing import NamedTuple

from torch import Tensor

from torchinv.core.kalman import GaussianBelief, observed_part
from torchinv.core.linalg import matvec, symmetrise, whitener
from torchinv.core.space import Space
from torchinv.core.transforms import Affine, quadratic_cov


class OneStepBelief(NamedTuple):
    mean: Tensor  # (*batch, n), given the observations before this step
    cov: Tensor  # (*batch, n, n)
    log_likelihood: Tensor  # (*batch), including this step's observation
    # What this step's observation holds for the next step:
    innovation: Tensor  # (*batch, m)
    precision: Tensor  # (*batch, m, m)
    slope: Tensor  # (*batch, m, n)
    curvature: Tensor | None  # (*batch, m, n, n)

    @classmethod
    def start(cls, mean: Tensor, cov: Tensor, observed_dim: int, second_order: bool) -> "OneStepBelief":
        *batch, dim = mean.shape
        shapes = (), (observed_dim,), (dim,), (dim, dim)
        innovation, precision, slope, curvature = (mean.new_zeros(*batch, observed_dim, *shape) for shape in shapes)
        return cls(*GaussianBelief.start(mean, cov), innovation, precision, slope, curvature if second_order else None)


def defer(belief: GaussianBelief, sensor: Affine, observation: Tensor, space: Space) -> OneStepBelief:
    """Keep `observation` for the next step."""
    innovation, observed = space.residual(observation, sensor.value)
    sensor = observed_part(sensor, observed)
    white = whitener(sensor.output_cov(belief.cov), observed)
    log_likelihood = belief.log_likelihood + white.log_prob(innovation)
    slope = sensor.slope.expand(*innovation.shape, -1)
    return OneStepBelief(belief.mean, belief.cov, log_likelihood, innovation, white.precision, slope, sensor.curvature)


def resolve(belief: OneStepBelief, transition: Affine, space: Space) -> tuple[GaussianBelief, Tensor]:
    """The next prediction, and the gain that the kept observation had on it."""
    cross = transition.slope @ belief.cov @ belief.slope.mT
    if transition.curvature is not None and belief.curvature is not None:
        cross = cross + quadratic_cov(transition.curvature, belief.curvature)
    gain = cross @ belief.precision
    mean = space.wrap(transition.value + matvec(gain, belief.innovation))
    cov = symmetrise(transition.output_cov(belief.cov) - gain @ cross.mT)
    return GaussianBelief(mean, cov, belief.log_likelihood), gain
