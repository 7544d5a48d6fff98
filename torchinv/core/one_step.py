"""The one-step-prediction form: an observation changes the estimate of the next step, not of its own.

Both f and h are expanded at the same prediction, and one gain does the work of the update and the prediction:
K = (F P H' + M) S^-1, where M is the covariance of their quadratic terms (thesis sections 3.1 and 3.2).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.core.factor import Covariance, dense
from torchinv.core.kalman import GaussianBelief, joseph, observed_part
from torchinv.core.linalg import block_diagonal, diagonal, identity_like, matvec, regression, sandwich, whitener
from torchinv.core.precision import watch, watch_kept
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import tree_map
from torchinv.core.transforms import Affine, quadratic_cov


class OneStepBelief(NamedTuple):
    mean: Tensor  # (*batch, n), given the observations before this step
    cov: Covariance  # (*batch, n, n)
    log_likelihood: Tensor  # (*batch), including this step's observation
    # What this step's observation holds for the next step:
    innovation: Tensor  # (*batch, m)
    noise_cov: Tensor  # (*batch, m, m), zero like the slope where nothing was observed
    slope: Tensor  # (*batch, m, n)
    curvature: Tensor | None  # (*batch, m, n, n)
    # With a gate, as in `GatedBelief`:
    rejected: Tensor | None = None
    streak: Tensor | None = None

    @classmethod
    def start(cls, mean: Tensor, cov: Tensor, observed_dim: int, second_order: bool) -> "OneStepBelief":
        *batch, dim = mean.shape
        shapes = (), (observed_dim,), (dim,), (dim, dim)
        innovation, noise_cov, slope, curvature = (mean.new_zeros(*batch, observed_dim, *shape) for shape in shapes)
        return cls(*GaussianBelief.start(mean, cov), innovation, noise_cov, slope, curvature if second_order else None)

    def is_sharp(self, tolerance: float) -> Tensor:
        """(*batch): whether the rounding of the kept slope would tell of directions that the sensor cannot see."""
        spread = matvec(self.slope.square(), diagonal(dense(self.cov)))
        return (tolerance**2 * spread > diagonal(self.noise_cov)).any(-1)


def defer(belief: GaussianBelief, sensor: Affine, observation: Tensor, space: Space, at: Step) -> OneStepBelief:
    """Keep `observation` for the next step."""
    innovation, observed = space.residual(observation, sensor.value)
    sensor = observed_part(sensor, observed)
    innovation_cov = sensor.output_cov(belief.cov)
    log_likelihood = belief.log_likelihood + whitener(innovation_cov, observed).log_prob(innovation)
    noise_cov, slope = (matrix.expand(*innovation.shape, -1) for matrix in (sensor.noise_cov, sensor.slope))
    kept = OneStepBelief(belief.mean, belief.cov, log_likelihood, innovation, noise_cov, slope, sensor.curvature)
    watch_kept(at, kept, innovation_cov)
    return kept


def resolve(belief: OneStepBelief, transition: Affine, space: Space, at: Step) -> tuple[GaussianBelief, Tensor]:
    """The next prediction, and the gain that the kept observation had on it."""
    size, slope = belief.innovation.shape[-1], transition.slope.expand(*belief.mean.shape, -1)
    noise_cov = block_diagonal(belief.noise_cov, transition.noise_cov)
    if transition.curvature is not None and belief.curvature is not None:
        shared = pad(quadratic_cov(transition.curvature, belief.curvature), (0, space.dim, size, 0))
        noise_cov = noise_cov + shared + shared.mT
    both = torch.cat([belief.slope, slope], -2).double()  # As in the Kalman update, the gain needs float64.
    gain = regression(sandwich(both, tree_map(Tensor.double, belief.cov)) + noise_cov, size)[0].to(slope.dtype)
    mean = space.wrap(transition.value + matvec(gain, belief.innovation))
    noise_gain = torch.cat([-gain, identity_like(slope).expand_as(slope)], -1)
    cov = joseph(slope - gain @ belief.slope, belief.cov, noise_gain, noise_cov)
    predicted = GaussianBelief(mean, cov, belief.log_likelihood)
    watch(at, belief.cov, predicted)
    return predicted, gain
