"""The Kalman equations, shared by every Gaussian filter, forward or inverse."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.nn.functional import pad

from torchinv.core.correntropy import Robustness
from torchinv.core.factor import Covariance, Factor, dense
from torchinv.core.linalg import (
    Whitener,
    diagonal,
    identity_like,
    matmul,
    matvec,
    plus_product,
    regression,
    sandwich,
    symmetric_sum,
    whitener,
)
from torchinv.core.precision import watch
from torchinv.core.shortcuts import is_shared, once, surely
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import tree_map
from torchinv.core.transforms import Affine
from torchinv.core.unrolled import pinned

# Even square roots in float64 cannot bring a variance down by more than this at once. The floor spares a noise that
# is tiny only to stand for a perfect sensor.
MAX_SHRINKAGE, MIN_LOST_VARIANCE = 1e28, 1e20


class GaussianBelief(NamedTuple):
    mean: Tensor  # (*batch, n)
    cov: Covariance  # (*batch, n, n)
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
    mean = _pinned(transition.value)
    return GaussianBelief(mean, _for_each(mean, transition.output_cov(cov)), belief.log_likelihood)


def _for_each(mean: Tensor, cov: Covariance) -> Covariance:
    return cov if cov.shape[:-1] == mean.shape else cov.expand(*mean.shape, -1)


def watch_update(at: Step, before: Covariance, predicted: GaussianBelief, result: Conditioned) -> None:
    """`watch` a prediction and its update. An innovation without variance may be one whose variance is negative."""
    watch(at, before, result.belief, predicted.cov)
    if at.doubts is None or isinstance(before, Factor):
        return
    root = result.innovation.factor
    if not surely(scales := root if root.shape[-1] == 1 else diagonal(root)):
        at.doubts.append(scales == 0)


def _without_copies(cov: Covariance, model: Affine) -> tuple[Covariance, Affine]:
    """While a linear model is fully observed, all runs and particles have one covariance, which is computed once."""
    if model.value.ndim == 1 or not is_shared(cov.root if isinstance(cov, Factor) else cov):
        return cov, model
    cov = Factor(once(cov.root)) if isinstance(cov, Factor) else once(cov)
    return cov, Affine(model.value, once(model.slope), once(model.noise_cov), model.curvature)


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
    innovation, mask = spaces[1].masked_residual(observation, sensor.value)
    innovation = _pinned(innovation)
    prior_cov, sensor = _without_copies(belief.cov, sensor if mask is None else observed_part(sensor, mask))
    gain, nominal = gain_of(prior_cov, sensor, mask)
    noise_cov = sensor.noise_cov
    if correntropy is not None:
        precise, observed = _precise(prior_cov, sensor), ~observation.isnan() if mask is None else mask
        predicted_cov = dense(sandwich(sensor.slope.to(precise), tree_map(lambda part: part.to(precise), prior_cov)))
        stretch = correntropy(innovation.to(precise), observed, predicted_cov, noise_cov.to(precise))
        widened = sandwich(stretch, noise_cov.to(precise))
        gain, _ = gain_of(prior_cov, sensor._replace(noise_cov=widened), observed)
        noise_cov = widened if correntropy.widens_posterior else noise_cov
    gain, nominal = _as(gain, innovation.dtype), nominal.to(innovation)
    kept = plus_product(identity_like(sensor.slope), gain, sensor.slope, -1)
    cov = joseph(kept, prior_cov, gain, _as(noise_cov, gain.dtype))
    mean = _pinned(spaces[0].wrap(belief.mean + matvec(gain, innovation)))
    log_likelihood = belief.log_likelihood - nominal.surprise(innovation)
    return Conditioned(GaussianBelief(mean, _for_each(mean, cov), log_likelihood), gain, nominal)


def gain_of(cov: Covariance, sensor: Affine, observed: Tensor | None) -> tuple[Tensor, Whitener]:
    """The gain, and the whitener of the innovation, for a `sensor` that is its `observed_part`."""
    if isinstance(cov, Factor):
        size, dim = sensor.slope.shape[-2:]
        outputs = matmul(sensor.slope, cov.root)
        joint = Factor(torch.cat([outputs, cov.root.expand(*outputs.shape[:-2], -1, -1)], -2))
        gain, white = regression(joint + pad(sensor.noise_cov, (0, dim, 0, dim)), size)
        variances, noises = outputs.detach().square().sum(-1), diagonal(sensor.noise_cov)
        lost = (noises > 0) & (variances > (MAX_SHRINKAGE * noises).clamp_min(MIN_LOST_VARIANCE))
        return torch.where(lost.unsqueeze(-2), torch.nan, gain), white
    precise = _precise(cov, sensor)
    slope = _as(sensor.slope, precise)
    cross = matmul(_as(cov, precise), slope.mT)
    white = whitener(plus_product(_as(sensor.noise_cov, precise), slope, cross), observed)
    return white.divide(cross), white


def joseph(kept: Tensor, cov: Covariance, gain: Tensor, noise_cov: Tensor) -> Covariance:
    """kept cov kept' + gain noise_cov gain': two PSD terms, which rounding cannot cancel into an indefinite matrix."""
    if isinstance(cov, Factor):
        return sandwich(kept, cov) + sandwich(gain, noise_cov)
    return symmetric_sum(matmul(matmul(kept, cov), kept.mT), matmul(gain, noise_cov), gain.mT)


def _pinned(vectors: Tensor) -> Tensor:
    return pinned(vectors, 1) if is_compiling() else vectors


def _as(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)  # `to` takes a microsecond to find that out


def _precise(cov: Covariance, sensor: Affine) -> torch.dtype:
    """In float32, a wide prior would round away the noise that tells two sensors of one state apart."""
    return torch.float64 if sensor.slope.shape[-2] > 1 or isinstance(cov, Factor) else cov.dtype
