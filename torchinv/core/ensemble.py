"""The ensemble Kalman update, shared by the forward, inverse and learned ensemble filters."""

from typing import Any, NamedTuple

from torch import Tensor

from torchinv.core.errors import InputError, require_count
from torchinv.core.estimate import Estimate
from torchinv.core.linalg import symmetrise, whitener
from torchinv.core.space import Space


class Ensemble(NamedTuple):
    members: Any  # vectors (*batch, M, n), or another filter's belief with batch shape (*batch, M)
    log_likelihood: Tensor  # (*batch), of all observations so far


class Forecast(NamedTuple):
    """What an ensemble expects to observe."""

    values: Tensor  # (*batch, M, m), without noise
    noise: Tensor  # (*batch, M, m), one zero-mean draw per member
    noise_cov: Tensor  # (*batch, m, m)
    space: Space


def checked_members(members: int, sampled_gain: bool | None, observed_dim: int) -> int:
    members = require_count("members", members, minimum=2)
    if sampled_gain and members <= observed_dim + 1:
        raise InputError(
            f"With sampled_gain=True, {members} members would collapse onto one point when observing "
            f"{observed_dim} components. Use more members, or sampled_gain=False."
        )
    return members


def sample_cov(offsets: Tensor, other_offsets: Tensor) -> Tensor:
    return offsets.mT @ other_offsets / (offsets.shape[-2] - 1)


def ensemble_estimate(points: Tensor, space: Space, log_likelihood: Tensor) -> Estimate:
    mean, offsets = space.centre(points)
    return Estimate(mean, symmetrise(sample_cov(offsets, offsets)), log_likelihood)


def ensemble_gain(
    points: Tensor, space: Space, forecast: Forecast, observed: Tensor, sampled_gain: bool | None
) -> Tensor:
    """The Kalman gain (*batch, n, m) from ensemble covariances.

    The sampled gain takes the noise's covariance from its draws, as the thesis does, and is singular unless
    members outnumber observed components. None picks it where they do so by more than two to one.
    """
    if sampled_gain is None:
        sampled_gain = points.shape[-2] > 2 * forecast.space.dim
    _, offsets = space.centre(points)
    _, spread = forecast.space.centre(forecast.values)
    if sampled_gain:
        spread = spread + forecast.noise - forecast.noise.mean(-2, keepdim=True)
    cov = sample_cov(spread, spread) + (0.0 if sampled_gain else forecast.noise_cov)
    return sample_cov(offsets, spread) @ whitener(cov, observed).precision


def assimilate(
    points: Tensor, space: Space, forecast: Forecast, observation: Tensor, sampled_gain: bool | None
) -> tuple[Tensor, Tensor]:
    """Each member's shift K (observation - value - noise), and the Gaussian log-density of `observation`."""
    expected, spread = forecast.space.centre(forecast.values)
    innovation, observed = forecast.space.residual(observation, expected)
    gain = ensemble_gain(points, space, forecast, observed, sampled_gain)
    # Wrapping once, at the mean, keeps members on both sides of the cut from being pulled apart.
    shifts = (innovation.unsqueeze(-2) - spread - forecast.noise) @ gain.mT
    return shifts, whitener(sample_cov(spread, spread) + forecast.noise_cov, observed).log_prob(innovation)
