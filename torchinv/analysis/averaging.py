"""Finds the peak of a log-likelihood that a filter can only sample: Newton's steps on fresh draws, averaged.

A particle filter's log-likelihood jumps whenever a resampling changes, so no line search can use it. Its gradient is
right on average, and is all that this search looks at. After Polyak and Juditsky (1992).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchinv.analysis.curvature import Curvature, Peak
from torchinv.analysis.likelihood import Evaluation, Group, Likelihood
from torchinv.model.trajectories import Trajectories

ROUNDS = 3
MIN_SAMPLE = 20  # runs of a group for the approach and the curvature, which need not see all
APPROACH_STEPS, TURNS, POLISHES = 60, 3, 5
ROUGH_STEP, LONGEST_STEP, NEAR = 0.1, 0.6, 0.03  # in the coordinates
REACH, LONGEST = 4.0, 0.3  # of a finite difference: in standard errors, and in the coordinates
MAX_CURVATURES, CURVATURE_ERROR = 12, 0.12
MIN_PASSES, MAX_PASSES = 5, 40
NOISE_SHARE = 0.33  # of a standard error, that the draws may add; with it the error grows by 5%
NEGLIGIBLE = 2e-3  # or this much in the coordinates
SCORED_RUNS = 600  # Passes take each run's own gradient, which is costly, until they have this many.
RESOLUTION, NO_EFFECT = 1e-3, 0.01  # of a scaled curvature, and of that in the logarithm of a variance


def average(likelihood: Likelihood, point: Tensor) -> Peak:
    samples = [_sample(likelihood, group) for group in likelihood.groups]
    point = _approach(likelihood, samples, point)
    rough = _assembled(likelihood, samples, point, _rough_curvature).inverse
    for _ in range(POLISHES):
        point = point + _limited(rough @ _gradient(likelihood, samples, point).nan_to_num(0.0)) / 2
    for _ in range(ROUNDS):
        peak = _averaged(likelihood, point, _assembled(likelihood, samples, point, _curvature))
        # The standard errors rest on the curvature at `point`, which must therefore be near.
        is_near = ((peak.point - point).abs() <= peak.curvature.inverse.diagonal().sqrt().clamp_min(NEAR)).all()
        if peak.converged and is_near:
            break
        point = peak.point
    return peak


def _sample(likelihood: Likelihood, group: Group) -> Trajectories:
    order = torch.randperm(len(group.data), generator=likelihood.generator, device=likelihood.generator.device)
    return group.data[order[: max(MIN_SAMPLE, likelihood.runs_per_pass(group.data))]]


def _weight(group: Group, sample: Trajectories) -> float:
    return float(group.data.active.sum() / sample.active.sum())


def _gradient(likelihood: Likelihood, samples: list[Trajectories], point: Tensor) -> Tensor:
    """Of all runs, as the samples have it. NaN where the model has none."""
    gradient = torch.zeros_like(point)
    for group, sample in zip(likelihood.groups, samples, strict=True):
        part = likelihood.of(sample, point[group.places])
        gradient[group.places] += math.nan if part is None else part.gradient * _weight(group, sample)
    return gradient


def _assembled(
    likelihood: Likelihood,
    samples: list[Trajectories],
    point: Tensor,
    measure: Callable[[Likelihood, Trajectories, Tensor], Tensor],
) -> Curvature:
    matrix = point.new_zeros(len(point), len(point))
    for group, sample in zip(likelihood.groups, samples, strict=True):
        local = measure(likelihood, sample, point[group.places])
        matrix[group.places[:, None], group.places] += local * _weight(group, sample)
    return Curvature(matrix, matrix.diagonal().abs() <= NO_EFFECT * likelihood.is_logarithm, RESOLUTION)


def _limited(step: Tensor) -> Tensor:
    return step / (step.abs().max() / LONGEST_STEP).clamp_min(1)


def _approach(likelihood: Likelihood, samples: list[Trajectories], point: Tensor) -> Tensor:
    """Steps by the sign of the gradient, which grow until it turns, and so suit any start. This is Rprop."""
    steps, last, turns, safe = torch.full_like(point, 0.1), torch.zeros_like(point), torch.zeros_like(point), point
    for _ in range(APPROACH_STEPS):
        gradient = _gradient(likelihood, samples, point)
        if gradient.isnan().any():
            point, steps = (point + safe) / 2, steps / 2
            continue
        safe, agreement, last = point, last * gradient.sign(), gradient.sign()
        steps = (steps * torch.where(agreement < 0, 0.5, torch.where(agreement > 0, 1.3, 1.0))).clamp_max(1.0)
        turns += (agreement < 0) | (gradient == 0)
        if turns.min() >= TURNS and steps[gradient != 0].le(0.1).all():
            break
        point = point + steps * last
    return safe


def _rough_curvature(likelihood: Likelihood, data: Trajectories, local: Tensor) -> Tensor:
    return _differences(likelihood, data, local, ROUGH_STEP * torch.eye(len(local)).to(local))


def _curvature(likelihood: Likelihood, data: Trajectories, local: Tensor) -> Tensor:
    """By differences of gradients over several standard errors, so that they stand out of the noise."""
    mean = _rough_curvature(likelihood, data, local)
    found: list[Tensor] = []
    for _ in range(MAX_CURVATURES):
        values, vectors = torch.linalg.eigh(mean)
        lengths = (REACH * values.abs().rsqrt()).clamp_max(LONGEST)
        found.append(_differences(likelihood, data, local, vectors * lengths))
        mean = torch.stack(found).mean(0)
        if len(found) > 1:
            values, vectors = torch.linalg.eigh(mean)
            whitening = vectors * values.abs().clamp_min(1.0).rsqrt()
            deviations = whitening.T @ (torch.stack(found) - mean) @ whitening
            variance = deviations.square().sum() / (len(local) * len(found) * (len(found) - 1))
            if variance.sqrt() < CURVATURE_ERROR and len(found) * len(local) >= 4:
                break
    return mean


def _differences(likelihood: Likelihood, data: Trajectories, local: Tensor, directions: Tensor) -> Tensor:
    directions, changes = directions.clone(), torch.zeros_like(directions)
    for index in range(len(local)):
        for _ in range(6):
            draws = likelihood.generator.get_state()
            above = likelihood.of(data, local + directions[:, index])
            likelihood.generator.set_state(draws)  # The same draws on both sides cancel part of the noise.
            below = likelihood.of(data, local - directions[:, index])
            if above is not None and below is not None:
                changes[:, index] = (below.gradient - above.gradient) / 2
                break
            directions[:, index] /= 3
    matrix: Tensor = torch.linalg.solve(directions, changes, left=False)
    return (matrix + matrix.T) / 2


def _averaged(likelihood: Likelihood, point: Tensor, curvature: Curvature) -> Peak:
    """Each pass says where the peak is. The next starts from the mean of what the later passes have said."""
    inverse, converged = curvature.inverse, False
    errors = inverse.diagonal().sqrt().clamp_min(NEGLIGIBLE / NOISE_SHARE)
    visited: list[Tensor] = []
    scored: list[Tensor] = []
    targets, heights = [], []
    estimate, noise = point, torch.zeros_like(inverse)
    for _ in range(MAX_PASSES):
        wants_scores = bool(visited) and (len(scored) < 2 or len(scored) * likelihood.runs < SCORED_RUNS)
        if (here := _pass(likelihood, point, wants_scores)) is None:
            point = (point + visited[-1]) / 2 if visited else point
            continue
        visited.append(point)
        targets.append(point + _limited(inverse @ here.gradient))
        heights.append(here.of_runs.sum())
        scored += [] if here.scores is None else [here.scores]
        late = slice(max(len(targets) // 4, min(1, len(targets) - 1)), None)
        point = estimate = torch.stack(targets[late]).mean(0)
        if len(targets) >= MIN_PASSES:
            noise = torch.stack(targets[late]).T.cov().view_as(inverse) / len(targets[late])
            converged = bool(((torch.stack(visited[late]).mean(0) - estimate).abs() < errors).all())
            if converged and (noise.diagonal().sqrt() < NOISE_SHARE * errors).all():
                break
    converged = converged and not curvature.upward.numel()
    if len(scored) < 2:
        return Peak(estimate, -math.inf, curvature, torch.zeros_like(inverse), False, noise, math.inf)
    height = torch.stack(heights[late])
    error = float(height.std() / math.sqrt(len(height)))
    return Peak(estimate, float(height.mean()), curvature, _products(torch.stack(scored)), converged, noise, error)


def _pass(likelihood: Likelihood, point: Tensor, scores: bool) -> Evaluation | None:
    if not scores:
        return likelihood(point)
    of_runs, rows = [], []
    for group in likelihood.groups:
        part = likelihood.of(group.data, point[group.places], scores=True)
        if part is None or part.scores is None or not part.scores.isfinite().all():
            return None
        of_runs.append(part.of_runs)
        rows.append(point.new_zeros(len(group.data), len(point)).index_copy(1, group.places, part.scores))
    return Evaluation(torch.cat(of_runs), torch.cat(rows).sum(0), torch.cat(rows))


def _products(scores: Tensor) -> Tensor:
    """From (passes, runs, coordinates). Products of different passes hold none of the filter's own noise."""
    total, count = scores.sum(0), len(scores)
    products = (total.T @ total - (scores.mT @ scores).sum(0)) / (count * (count - 1))
    values, vectors = torch.linalg.eigh(products)
    clipped: Tensor = vectors * values.clamp_min(0) @ vectors.T
    return clipped
