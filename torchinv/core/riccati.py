"""The limit of the Kalman filter's covariance, for a model that does not change."""

import torch
from torch import Tensor

from torchinv.core.kalman_scan import Gains, composed, riccati_maps, updated
from torchinv.core.linalg import diagonal, is_definite, matmul, sandwich
from torchinv.core.shortcuts import everywhere
from torchinv.core.transforms import Affine

MAX_DOUBLINGS = 60  # so many steps, as a power of two, count as for ever
MAX_NEWTON_STEPS = 40
FORGOTTEN = 1e-12  # what is left of the start's standard deviation
CONVERGED = 1e-7  # Newton's method squares the error, so a step of this size ends at the rounding.
NUDGE = 1e-6


def limit(transition: Affine, sensor: Affine, observed: Tensor | None) -> Gains | None:
    """The fixed point at which the filter is stable, or None if there is none. The matrices have no batch axes.

    Doubling finds a gain that is stable. Newton's method (Hewer, 1971) goes on from there, also where a noise is
    singular. Its last two steps start at the solution, so their first and second derivatives are the solution's.
    """
    with torch.no_grad():
        nudged = _nudged(transition), _nudged(sensor)
        cov = _doubled(*nudged, observed)
        if cov is None:
            return None
        predicted = nudged[0].output_cov(cov)
        found, floor = updated(predicted, nudged[1], observed), FORGOTTEN * diagonal(predicted)
    for count in range(MAX_NEWTON_STEPS):
        noise_cov = sandwich(found.kept, transition.noise_cov) + sandwich(found.gain, sensor.noise_cov)
        before, cov = cov, _settled(matmul(found.kept, transition.slope), noise_cov)
        if cov is None:
            return None
        predicted = transition.output_cov(cov)
        found = updated(predicted, sensor, observed)
        scales = (CONVERGED * (diagonal(predicted).detach().abs() + floor)).sqrt()
        if count and everywhere((cov - before).abs() <= scales.unsqueeze(-1) * scales):
            return found
    return None


def _nudged(model: Affine) -> Affine:
    """With a definite noise, under which the limit from a covariance of zero is stable if any is."""
    variances = diagonal(model.noise_cov)
    if everywhere(variances > 0) and everywhere(is_definite(model.noise_cov, NUDGE)):
        return model
    least = variances[variances > 0].min() if variances.any() else 1.0
    return model.plus_noise(NUDGE * torch.diag(torch.where(variances > 0, variances, least)))


def _doubled(transition: Affine, sensor: Affine, observed: Tensor | None) -> Tensor | None:
    maps = riccati_maps(transition, sensor, observed)[0]
    for _ in range(MAX_DOUBLINGS):
        if _has_vanished(maps[0]):
            return maps[1]
        maps = composed(maps, maps)
    return None


def _settled(slope: Tensor, noise_cov: Tensor) -> Tensor | None:
    """The solution of P = slope P slope' + noise_cov, if `slope` is stable."""
    if len(slope) == 1:
        return noise_cov / (1 - slope.square()) if everywhere(slope.abs() < 1) else None
    for count in range(MAX_DOUBLINGS):
        if count > 1 and _has_vanished(slope):  # A slope of zero still has derivatives.
            return noise_cov
        slope, noise_cov = matmul(slope, slope), noise_cov + sandwich(slope, noise_cov)
    return None


def _has_vanished(slope: Tensor) -> bool:
    # Squared, to allow for components whose units are far apart.
    return everywhere(slope.abs() < FORGOTTEN**2)
