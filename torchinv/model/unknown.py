"""Priors so wide that they mean "unknown".

No arithmetic can carry an infinite variance. Such a prior is narrowed until it is still far wider than anything that
the measurements leave open, so that it has no say in the estimates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.linalg import diagonal, sandwich
from torchinv.core.outlook import first_steps
from torchinv.core.point_rules import Cubature
from torchinv.core.shortcuts import anywhere
from torchinv.core.step import Step, changed
from torchinv.core.transforms import FirstOrder, Transform
from torchinv.model.channel import Channel
from torchinv.model.distributions import Distribution, Gaussian, ceiling

# Each is a prior variance over the variance that the first measurements alone would leave.
WIDE = 1e12  # beyond a plain covariance in float64, and beyond samples in float32
WIDEST = 1e20  # that square roots and samples in float64 carry with digits to spare
WIDEST_SAMPLES_IN_FLOAT32 = 1e8
SHARPEST = 1e23  # the same over the sensor noise alone, which must not drown in the rounding of far sigma points

ORDINARY_VARIANCE = 1e4  # Below it, no prior is looked into.
DECISIVE = 6  # orders of magnitude between two variances, beyond which more make no difference
MAX_STEPS = 16  # that count as the first
CLOSE = 1e-4  # the variance over which a function without slopes is tried
UNIFORM_ANGLE = torch.pi**2 / 3


class Narrowing(NamedTuple):
    scales: Tensor  # (n,), by which each component's standard deviation shrinks
    log_likelihood: Tensor  # to start from, so that it comes out as under the prior that was given
    keeps_ratios: bool  # between the finite variances, as far as they matter


@torch.no_grad()
def narrowing(
    prior: Distribution, channels: tuple[Channel, Channel], probe: tuple[Tensor, Step], widest: float
) -> Narrowing | None:
    """How to bring a wide `prior` down to `widest`, given the dynamics and the sensor. None if it is not wide."""
    x, count = probe[0][:, 0], min(probe[0].shape[-1], MAX_STEPS)
    given = diagonal(prior.covariance(x[0].double(), Step(0)))
    # A sensor's slope may be an input, so the real rows are better than the probe's.
    runs, steps = first_steps(MAX_STEPS if channels[1].uses_input else count)
    if (command := probe[1].command) is not None:
        steps = [changed(at, command=command[0]) for at in steps]
    states = x[:1].expand(runs, -1) if steps else x
    sight, sharpness = _sight(*channels, states.double(), steps or [probe[1]] * count)
    information = sight.square().sum(0)
    seen = information > 1 / ceiling(x)
    # What the first steps do not show may show later, presumably no more sharply than the rest.
    information = torch.where(seen, information, information[seen].min() if seen.any() else 1.0)
    if (given * information <= WIDE).all():
        return None
    limits = _limits(given, information, min(widest, max(WIDE, SHARPEST / sharpness))).clamp_max(ceiling(x))
    angles = list(channels[0].space.angles)
    limits[angles] = torch.where(given[angles] >= ceiling(x), UNIFORM_ANGLE, limits[angles])
    held = diagonal(prior.covariance(x[0], Step(0))).double()
    scales = torch.where(held > limits, limits / held, 1.0).sqrt()
    # An infinite variance has no density. As is usual, it counts as 1, which leaves out an infinite constant.
    variances = torch.where(given >= ceiling(given), 1.0, given)
    lowered = (given > limits) & seen
    directions = _row_space(sight[:, lowered] / information[lowered].sqrt())
    new, old = (_log_volume(directions, (sizes * information)[lowered]) for sizes in (limits, variances))
    widths = [(sizes * information)[given < ceiling(given)].log10() for sizes in (given, given.minimum(limits))]
    before, after = ((width - width.unsqueeze(-1)).nan_to_num().clamp(-DECISIVE, DECISIVE) for width in widths)
    return Narrowing(scales.to(x), (new - old).to(x), bool(((after - before).abs() < 0.01).all()))


def may_be_wide(prior: Distribution) -> bool:
    covs = [part.cov for part in prior.modules() if isinstance(part, Gaussian)]
    return any(isinstance(cov, Tensor) and anywhere(cov > ORDINARY_VARIANCE) for cov in covs)


def _limits(given: Tensor, information: Tensor, widest: float) -> Tensor:
    """The most variance that each component keeps."""
    # In whole powers of a hundred, so that a small change of the noise leaves the prior as it is.
    most, least = (100 ** ((ratio / information).log10() / 2).round() for ratio in (widest, min(widest, WIDE)))
    # Finite variances shrink together, since their ratios decide the estimate for as long as the data do not.
    is_finite = given < ceiling(given)
    shrunk = given * torch.where(is_finite, most / given, 1.0).min().clamp_max(1)
    return torch.where(given * information > WIDE, shrunk.clamp(least, most), torch.inf)


def _sight(dynamics: Channel, sensor: Channel, x: Tensor, steps: list[Step]) -> tuple[Tensor, float]:
    """What the first measurements show of the state at step 0, in the run in which they show the most.

    Returns:
        Their slopes (rows, n) in units of their whole noise, and how many times the sensor's own that noise can be.
    """
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    moved, spread, rows, sharpness = identity, 0 * identity, [], 1.0
    for at in steps:
        try:
            move, look = (
                channel.push(_tangent_rule(channel), x, CLOSE * identity, at) for channel in (dynamics, sensor)
            )
            own_noise = diagonal(sensor.noise_cov(x, at))
        except InputError:  # a noise without a variance
            return identity, 1.0
        moved, spread = move.slope @ moved, sandwich(move.slope, spread) + move.noise_cov
        noise = diagonal(sandwich(look.slope, spread)) + own_noise
        rows.append((look.slope @ moved * noise.unsqueeze(-1).rsqrt()).expand(len(x), -1, -1))
        sharpness = max(sharpness, float((noise / own_noise).nan_to_num(1.0, 1.0).max()))
    sight = torch.cat(rows, -2).nan_to_num(0.0, 0.0, 0.0)
    return sight[sight.square().sum((-2, -1)).argmax()], sharpness


def _tangent_rule(channel: Channel) -> Transform:
    return FirstOrder() if channel.has_slopes else Cubature()


def _row_space(matrix: Tensor) -> Tensor:
    _, sizes, directions = torch.linalg.svd(matrix, full_matrices=False)
    return directions[sizes > 1e-9].mT


def _log_volume(directions: Tensor, variances: Tensor) -> Tensor:
    """Half the log-determinant of diag(variances) within the span of `directions`."""
    order = variances.argsort(descending=True)  # which keeps the QR accurate over any range of sizes
    return diagonal(torch.linalg.qr((variances.sqrt().unsqueeze(-1) * directions)[order])[1]).abs().log().sum()
