"""The Kalman equations, shared by every Gaussian filter, forward or inverse."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.correntropy import Robustness
from torchinv.core.linalg import Whitener, identity_like, matmul, matvec, sandwich, symmetrise, whitener
from torchinv.core.shortcuts import is_shared, once, surely
from torchinv.core.space import Space
from torchinv.core.transforms import Affine


class GaussianBelief(NamedTuple):
    mean: Tensor  # (*batch, n)
    cov: Tensor  # (*batch, n, n)
    log_likelihood: Tensor  # (*batch), of all observations so far

    @classmethod
    def start(cls, mean: Tensor, cov: Tensor) -> "GaussianBelief":
        return cls(mean, cov.expand(*mean.shape, -1), mean.new_zeros(mean.shape[:-1]))


class Conditioned(NamedTuple):
    belief: GaussianBelief
    gain: Tensor  # broadcasts to (*batch, n, m)
    innovation: Whitener


def predict(belief: GaussianBelief, transition: Affine) -> GaussianBelief:
    cov, transition = _without_copies(belief.cov, transition)
    mean = transition.value
    return GaussianBelief(mean, transition.output_cov(cov).expand(*mean.shape, -1), belief.log_likelihood)


def _without_copies(cov: Tensor, model: Affine) -> tuple[Tensor, Affine]:
    """While a linear model is fully observed, all runs and particles have one covariance, which is computed once."""
    if not is_shared(cov):
        return cov, model
    return once(cov), Affine(model.value, once(model.slope), once(model.noise_cov), model.curvature)


def observed_part(sensor: Affine, observed: Tensor) -> Affine:
    """`sensor` with zeros for the other components, where the model need not even be finite."""
    if surely(observed):
        return sensor
    rows = observed.unsqueeze(-1)
    curvature = None if sensor.curvature is None else torch.where(rows.unsqueeze(-1), sensor.curvature, 0.0)
    noise_cov = torch.where(rows & rows.mT, sensor.noise_cov, 0.0)
    return Affine(sensor.value, torch.where(rows, sensor.slope, 0.0), noise_cov, curvature)


def condition(
    belief: GaussianBelief,
    sensor: Affine,
    observation: Tensor,
    spaces: tuple[Space, Space],
    correntropy: Robustness | None = None,
) -> Conditioned:
    """Update on `observation`, skipping its NaN components. `spaces` are the state's and the observation's."""
    innovation, observed = spaces[1].residual(observation, sensor.value)
    prior_cov, sensor = _without_copies(belief.cov, observed_part(sensor, observed))
    # In float32, a wide prior would round away the noise that tells two sensors of one state apart.
    precise = torch.float64 if spaces[1].dim > 1 else prior_cov.dtype
    slope, noise_cov = sensor.slope.to(precise), sensor.noise_cov.to(precise)
    cross = matmul(prior_cov.to(precise), slope.mT)
    predicted_cov = matmul(slope, cross)
    nominal = white = whitener(predicted_cov + noise_cov, observed)
    if correntropy is not None:
        widened = sandwich(correntropy(innovation.to(precise), observed, predicted_cov, noise_cov), noise_cov)
        white = whitener(predicted_cov + widened, observed)
        noise_cov = widened if correntropy.widens_posterior else noise_cov
    gain, nominal = white.divide(cross).to(prior_cov), nominal.to(prior_cov)
    # Joseph's form is a sum of two PSD terms, so rounding cannot cancel it into an indefinite matrix.
    kept = identity_like(prior_cov) - matmul(gain, sensor.slope)
    cov = matmul(matmul(kept, prior_cov), kept.mT) + matmul(matmul(gain, noise_cov.to(gain)), gain.mT)
    mean = spaces[0].wrap(belief.mean + matvec(gain, innovation))
    log_likelihood = belief.log_likelihood + nominal.log_prob(innovation)
    return Conditioned(GaussianBelief(mean, symmetrise(cov).expand(*mean.shape, -1), log_likelihood), gain, nominal)
