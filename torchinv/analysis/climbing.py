"""Finds the peak of an exact log-likelihood: L-BFGS, in rounds that each start from the measured curvature."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchinv.analysis.curvature import Curvature, Peak
from torchinv.analysis.likelihood import Evaluation, Group, Likelihood

ROUNDS = 15
TOLERANCE = 1e-5  # what a Newton step may still add to the log-likelihood
PROBE = 1e-3  # the step of a finite difference, in standard errors
NO_EFFECT = 1e-9  # a change in the log-likelihood over that step
RESOLUTION = 1e-5
LOG_LEAPS = (0.25, 1.0, *range(4, 49, 4))
LEAPS = tuple(4.0**power for power in range(-1, 26))  # A number that starts at zero has no size to go by.
WORTH_A_LEAP = 2e-3


def climb(likelihood: Likelihood, point: Tensor) -> Peak:
    """Convergence is judged in the log-likelihood's own units, so it depends neither on the start nor on scales."""
    basis, steps = _first_guesses(likelihood, point)
    is_settled = False
    for _ in range(ROUNDS):
        point, here = _lbfgs(likelihood, point, basis, roughly=not is_settled)
        matrix, products, used = _differences(likelihood, point, steps)
        curvature = Curvature(matrix, matrix.diagonal().abs() * used.square() < NO_EFFECT, RESOLUTION)
        longest = torch.where(likelihood.is_logarithm, PROBE, point.abs().clamp_min(1) / PROBE)
        steps = torch.minimum(PROBE * matrix.diagonal().abs().rsqrt(), longest)
        peak = Peak(point, float(here.of_runs.sum()), curvature, products, converged=False)
        if (higher := _leap(likelihood, peak, here.gradient)) is not None:
            point, is_settled = higher, False
            basis, steps = _first_guesses(likelihood, point)
            continue
        is_peak = curvature.gain(here.gradient) < TOLERANCE and not curvature.upward.numel()
        if is_peak and is_settled:  # The first curvature, with its guessed steps, is too rough to show a ridge.
            return peak._replace(converged=True)
        basis, is_settled = _shortened(curvature.whitening, likelihood), True
    return peak


def _first_guesses(likelihood: Likelihood, point: Tensor) -> tuple[Tensor, Tensor]:
    """A basis for the search and steps for the differences, before any curvature is known."""
    sizes = torch.where(likelihood.is_logarithm, 1.0, point.abs().clamp_min(1))
    basis = torch.diag(sizes * (likelihood.runs_behind.min() / likelihood.runs_behind).sqrt())
    return basis, torch.where(likelihood.is_logarithm, PROBE, sizes * PROBE / 10)


def _shortened(directions: Tensor, likelihood: Likelihood) -> Tensor:
    """So that a step along one changes no variance by more than a factor of e."""
    reach = (directions.abs() * likelihood.is_logarithm[:, None]).amax(0)
    return directions / reach.clamp_min(1)


def _lbfgs(likelihood: Likelihood, start: Tensor, basis: Tensor, roughly: bool) -> tuple[Tensor, Evaluation]:
    from scipy.optimize import minimize  # torch's own L-BFGS cannot back away from numbers that a model refuses

    first = likelihood(start)
    assert first is not None
    best = [(start, first, np.zeros(basis.shape[1]))]

    def objective(offset: np.ndarray) -> tuple[float, np.ndarray]:
        point = start + basis @ torch.from_numpy(offset).to(start)
        here = likelihood(point) if offset.any() else first
        _, highest, its_offset = best[0]
        if here is None:  # Pretend a steep rise, from which the line search backs away.
            away = offset - its_offset
            rise = abs(float(highest.gradient @ basis @ torch.from_numpy(away).to(start))) + 1
            return float((first.of_runs - highest.of_runs).sum()) + rise, 2 * rise * away / (away @ away + 1e-300)
        if here.of_runs.sum() >= highest.of_runs.sum():
            best[0] = point, here, offset.copy()
        return float((first.of_runs - here.of_runs).sum()), -(here.gradient @ basis).numpy(force=True)

    if basis.shape[1]:
        # In a whitened basis, the gradient is the distance to the peak in standard errors.
        limits = {"ftol": 1e-9, "gtol": 1e-3} if roughly else {"ftol": 1e-11, "gtol": 1e-6}
        options = limits | {"maxiter": 30 + 2 * len(likelihood.groups[0].places), "maxcor": 30, "maxls": 15}
        minimize(objective, best[0][2], jac=True, method="L-BFGS-B", options=options)
    return best[0][:2]


def _differences(likelihood: Likelihood, point: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the Hessian, the sum of the products of the runs' gradients, and the steps that the model allowed."""
    matrix, products, used = point.new_zeros(len(point), len(point)), point.new_zeros(len(point), len(point)), steps
    for group in likelihood.groups:
        found = [_difference(likelihood, group, point, index, steps) for index in range(len(group.places))]
        columns, scores, lengths = (torch.stack(part, -1) for part in zip(*found, strict=True))
        block = group.places[:, None], group.places
        matrix[block] += (columns + columns.T) / 2
        products[block] += scores.T @ scores
        used = used.scatter_reduce(0, group.places, lengths, "amin")
    return matrix, products, used


def _difference(
    likelihood: Likelihood, group: Group, point: Tensor, index: int, steps: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    local, step = point[group.places], steps[group.places[index]]
    along = torch.eye(len(local)).to(local)[index]
    for _ in range(4):
        above, below = (likelihood.of(group.data, local + sign * step * along) for sign in (1, -1))
        if above is not None and below is not None:
            return (below.gradient - above.gradient) / (2 * step), (above.of_runs - below.of_runs) / (2 * step), step
        step = step / 30
    return 0 * local, local.new_zeros(len(group.data)), 0 * step  # It is at the edge of what the model allows.


def _leap(likelihood: Likelihood, peak: Peak, gradient: Tensor) -> Tensor | None:
    """A higher point far along a flat or upward direction, if there is one.

    A number that is far too small has next to no gradient, even if a much larger one would fit far better.
    """
    point = peak.point
    for direction in _suspects(likelihood, peak):
        groups = [group for group in likelihood.groups if direction[group.places].any()]
        slope = float(gradient @ direction)
        best, highest = 0.0, _height(likelihood, groups, point) + WORTH_A_LEAP
        for sign in (1, -1) if slope == 0 else (math.copysign(1, slope),):
            for leap in LOG_LEAPS if direction[likelihood.is_logarithm].any() else LEAPS:
                height = _height(likelihood, groups, point + sign * leap * direction)
                if height > highest:
                    best, highest = sign * leap, height
                elif height < highest - 1:
                    break
        point = point + best * direction
    return None if torch.equal(point, peak.point) or likelihood(point) is None else point


def _suspects(likelihood: Likelihood, peak: Peak) -> Iterator[Tensor]:
    yield from torch.eye(len(peak.point)).to(peak.point)[peak.curvature.flat]
    yield from _shortened(peak.curvature.upward, likelihood).T


def _height(likelihood: Likelihood, groups: list[Group], point: Tensor) -> float:
    parts = (likelihood.of(group.data, point[group.places]) for group in groups)
    return sum(-np.inf if part is None else float(part.of_runs.sum()) for part in parts)
