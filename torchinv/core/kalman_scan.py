"""The Kalman filter of an affine model, for all rows at once (Sarkka and Garcia-Fernandez, 2021).

A scan finds the covariance before each row. The usual equations then take every step at once, which gives the gains
and checks the scan. With the gains known, the means follow an affine recursion, which is a second scan.

Tensors are float64 and start with the axes (runs, steps), either of size 1 if all share the value. The `value` of an
`Affine` is its output at an input of zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.kalman import gain_of, joseph, observed_part
from torchinv.core.linalg import Whitener, diagonal, identity_like, is_definite, symmetrise, total
from torchinv.core.scan import Maps, affine_states, head, in_layout, inverse, matmul, states, times
from torchinv.core.shortcuts import surely, surely_finite
from torchinv.core.transforms import Affine

AGREEMENT = 1e-9  # between the scan's covariance and the step's, in units of the standard deviations
MIN_SHARE = 1e-8  # the least that a difference may keep of its terms, which leaves it half of the digits
MAX_OVER_NOISE = 1e6  # a variance over the noise that renews it, up to which its rounding never shows
KNOWN = 1e-12  # the share of a variance below which what a perfect sensor leaves of it is rounding


class Gains(NamedTuple):
    gain: Tensor  # (runs, steps, n, m), with zero columns for what is not observed
    kept: Tensor  # (runs, steps, n, n), I - gain H
    cov: Tensor  # (runs, steps, n, n), after the update
    innovation: Whitener
    trusted: int  # The rows from this one on may be wrong, and if there are any, so may all gradients.


class Filtered(NamedTuple):
    mean: Tensor  # (runs, steps, n)
    cov: Tensor  # (runs or 1, steps, n, n)
    predicted_mean: Tensor  # (runs, steps, n), before the update
    log_likelihood: Tensor  # (runs, steps), of each row
    trusted: int  # as in `Gains`


def filtered(
    transition: Affine, sensor: Affine, observations: Tensor, mean: Tensor, cov: Tensor, cut: bool = False
) -> Filtered:
    """Filter `observations` (runs, steps, m), with NaN for what is missing, from N(mean, cov) at the step before.

    `mean` is (runs, n), and `cov` (runs or 1, n, n). If `cut`, no gradient flows from one row's belief to the next.
    """
    steps, missing = observations.shape[1], observations.isnan()
    observed, residual = None, observations - sensor.value
    if missing.any():
        observed = ~missing[:1] if surely(missing == missing[:1]) else ~missing
        residual = torch.where(missing, 0.0, observations.nan_to_num(0.0) - sensor.value)
        sensor = observed_part(sensor, observed)
    found = gains(transition, sensor, observed, cov, steps, cut)
    start, offset, residual = mean[:, None, :, None], transition.value.unsqueeze(-1), residual.unsqueeze(-1)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not cut):
        slope, push = matmul(found.kept, transition.slope), times(found.kept, offset) + times(found.gain, residual)
        before = affine_states(slope, push, start, steps)
    predicted = times(transition.slope, _cut(before, start) if cut else before) + offset
    innovation = residual - times(sensor.slope, predicted)
    means = (predicted + times(found.gain, innovation)).squeeze(-1)
    distance = total(times(found.innovation.matrix, innovation).squeeze(-1).square())
    log_likelihood = torch.add(-found.innovation.log_normaliser, distance, alpha=-0.5)
    trusted = found.trusted
    if not (surely_finite(means) and surely_finite(log_likelihood)):
        trusted = min(trusted, leading(means.isfinite().all(-1) & log_likelihood.isfinite(), steps))
    return Filtered(means, found.cov, predicted.squeeze(-1), log_likelihood, trusted)


def gains(
    transition: Affine, sensor: Affine, observed: Tensor | None, cov: Tensor, steps: int, cut: bool = False
) -> Gains:
    """The part of the filter that needs no data but the mask `observed`, of which `sensor` is the `observed_part`."""
    start = cov.unsqueeze(1)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not cut):
        maps, is_regular = riccati_maps(transition, sensor, observed)
        scanned = states(maps, start, steps + 1, composed, applied)
    before = _cut(scanned[:, :-1], start) if cut else scanned[:, :-1]
    predicted = in_layout(transition.output_cov(before))
    found = updated(predicted, sensor, observed)
    with torch.no_grad():
        is_sound, is_known = _judged(transition, sensor, observed, before, predicted, found, scanned[:, 1:])
    cov = found.cov
    if is_known is not None:  # Rounding could leave it negative. Its derivative stays.
        cov = cov - cov.detach() * (is_known.unsqueeze(-1) | is_known.unsqueeze(-2))
    return found._replace(cov=cov, trusted=leading(is_sound & is_regular, steps))


def updated(predicted: Tensor, sensor: Affine, observed: Tensor | None = None) -> Gains:
    """One update of each covariance, unchecked."""
    gain, white = gain_of(predicted, sensor, observed)
    kept = identity_like(predicted) - matmul(gain, sensor.slope)
    return Gains(in_layout(gain), kept, in_layout(joseph(kept, predicted, gain, sensor.noise_cov)), white, 0)


def riccati_maps(transition: Affine, sensor: Affine, observed: Tensor | None) -> tuple[Maps, Tensor]:
    """Each row's (A, C, J), with which it maps a covariance P to A (P^-1 + J)^-1 A' + C, and whether it has them.

    It has none if the observation is an exact function of the state before, since J would be infinite.
    """
    found = updated(transition.noise_cov, sensor, observed)
    sight = matmul(found.innovation.matrix, matmul(sensor.slope, transition.slope))
    maps = matmul(found.kept, transition.slope), found.cov, matmul(sight.mT, sight)
    return maps, (diagonal(found.innovation.factor) > 0).all(-1)


def composed(first: Maps, second: Maps) -> Maps:
    (slope, cov, information), (next_slope, next_cov, next_information) = first, second
    shrink = _shrink(cov, next_information)
    onward = matmul(next_slope, shrink)
    return (
        matmul(onward, slope),
        symmetrise(matmul(matmul(onward, cov), next_slope.mT)) + next_cov,
        symmetrise(matmul(slope.mT, matmul(matmul(next_information, shrink), slope))) + information,
    )


def applied(maps: Maps, cov: Tensor) -> Tensor:
    slope, noise_cov, information = maps
    return symmetrise(matmul(matmul(slope, matmul(_shrink(cov, information), cov)), slope.mT)) + noise_cov


def leading(is_sound: Tensor, steps: int) -> int:
    """How many rows come before the first in which some run is not sound."""
    return steps if surely(is_sound) else int(is_sound.all(0).int().argmin())


def _shrink(cov: Tensor, information: Tensor) -> Tensor:
    return inverse(matmul(cov, information) + (identity_like(cov) if cov.shape[-1] > 1 else 1))


def _cut(before: Tensor, start: Tensor) -> Tensor:
    return torch.cat([start.expand_as(head(before, 1)), before[:, 1:].detach()], 1)


def _judged(
    transition: Affine,
    sensor: Affine,
    observed: Tensor | None,
    before: Tensor,
    predicted: Tensor,
    found: Gains,
    scanned: Tensor,
) -> tuple[Tensor, Tensor | None]:
    """Whether rounding has spared each row, and which components a perfect sensor has left without variance."""
    noises, variances = diagonal(sensor.noise_cov), diagonal(found.cov)
    sizes = _terms(transition.slope, diagonal(before)) + diagonal(transition.noise_cov)
    pivots = diagonal(found.innovation.factor).square()
    is_sound = (pivots > MIN_SHARE * (_terms(sensor.slope, sizes) + noises)).all(-1)
    is_plain = is_definite(predicted, MIN_SHARE) & is_definite(found.cov, MIN_SHARE)
    is_plain = is_plain & ((diagonal(predicted) >= MIN_SHARE * sizes) & (variances >= MIN_SHARE**2 * sizes)).all(-1)
    is_known = None
    if not surely(is_plain):
        # A singular covariance has lost its small directions, which is harmless while the process noise dwarfs them.
        renewal = diagonal(transition.output_cov(transition.noise_cov))
        is_perfect = (noises == 0 if observed is None else (noises == 0) & observed).any(-1, keepdim=True)
        is_resolved = variances >= MIN_SHARE * _terms(found.kept, sizes) + MIN_SHARE**2 * sizes
        is_sound = is_sound & (is_plain | ((sizes <= MAX_OVER_NOISE * renewal) & (is_perfect | is_resolved)).all(-1))
        is_known = is_perfect & ~is_plain.unsqueeze(-1) & ~is_resolved & (variances <= KNOWN * sizes.minimum(renewal))
        variances = variances + is_perfect * (KNOWN / AGREEMENT) * sizes.minimum(renewal)
    scales = (AGREEMENT * variances).sqrt()
    excess = (scanned - found.cov).abs() - scales.unsqueeze(-1) * scales.unsqueeze(-2)
    return is_sound & (excess.amax((-2, -1)) <= 0), is_known


def _terms(slope: Tensor, variances: Tensor) -> Tensor:
    """The variances of the outputs if nothing cancelled, to which their rounding is proportional."""
    return times(slope.square(), variances.unsqueeze(-1)).squeeze(-1)
