"""The I-PF that assumes an EKF on Van der Pol, beside a FilterPy loop and batched NumPy, in float64."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import torchinv as ti
from benchmarks.measuring import Result, compile_seconds, difference, race

Array = NDArray[np.float64]
Draw = Callable[[tuple[int, ...]], Array]

RUNS, PARTICLES, STEPS, DT = 100, 200, 50, 0.1
Q, R, ACTION_VARIANCE = np.diag([0.0262, 0.08]), 0.003, 0.03
PRIOR_MEAN, PRIOR_COV, GUESS_STD = np.array([1.0, -1.0]), np.diag([6.3e-4, 2.2e-4]), np.sqrt([6e-3, 2e-3])
H = np.array([[0.0, 1.0]])


def _moved(x: Array) -> tuple[Array, Array]:
    """f and its Jacobian, by hand."""
    p, v = x[..., 0], x[..., 1]
    slope = np.empty((*p.shape, 2, 2))
    slope[..., 0, 0], slope[..., 0, 1] = 1, DT
    slope[..., 1, 0], slope[..., 1, 1] = -DT * (2 * p * v + 1), 1 + DT * (1 - p * p)
    return np.stack([p + DT * v, v + DT * ((1 - p * p) * v - p)], -1), slope


def numpy_filter(x: Array, a: Array, normal: Draw, uniform: Draw) -> Array:
    means = GUESS_STD * normal((RUNS, PARTICLES, 2))
    covs, weights, estimates = np.broadcast_to(PRIOR_COV, (RUNS, PARTICLES, 2, 2)), None, []
    run = np.arange(RUNS)[:, None]
    for k in range(STEPS):
        if weights is not None:
            # One search for all runs, each shifted to an interval of its own.
            picks = np.searchsorted((weights.cumsum(-1) + run).ravel(), uniform((RUNS, PARTICLES)) + run, "right")
            means, covs = means.reshape(-1, 2).take(picks, 0), covs.reshape(-1, 2, 2).take(picks, 0)
        y = x[:, k, 1:] + R**0.5 * normal((RUNS, PARTICLES))
        means, slope = _moved(means)
        covs = slope @ covs @ slope.swapaxes(-1, -2) + Q
        gain = covs[..., 1] / (covs[..., 1, 1:] + R)
        means = means + gain * (y - means[..., 1])[..., None]
        covs = covs - gain[..., None] * covs[..., None, 1, :]
        log_weights = -((a[:, k] - means[..., 0]) ** 2) / (2 * ACTION_VARIANCE)
        weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
        weights /= weights.sum(-1, keepdims=True)
        estimates.append((weights[:, None] @ means)[:, 0])
    return np.stack(estimates, 1)


def filterpy_tracker() -> Callable[[Array], Array]:
    """One online EKF: each call takes a measurement, and returns the mean."""
    from filterpy.kalman import ExtendedKalmanFilter

    class Tracker(ExtendedKalmanFilter):
        x: Array

        def predict_x(self, u: Any = 0) -> None:
            self.x, self.F = _moved(self.x)

    tracker = Tracker(2, 1)
    tracker.x, tracker.P, tracker.Q, tracker.R = PRIOR_MEAN, PRIOR_COV, Q, np.array([[R]])

    def step(y: Array) -> Array:
        tracker.predict()
        tracker.update(y, lambda x: H, lambda x: x[1:])
        return tracker.x

    return step


def _filterpy_loop(y: Array) -> Array:
    return np.array([list(map(filterpy_tracker(), run)) for run in y])


def inverse(repeats: int) -> Iterator[Result]:
    system = ti.systems.VanDerPol().double()
    data = ti.simulate(system, ti.EKF(system), RUNS, STEPS, seed=0)
    x, a, y, xhat = (np.asarray(values) for values in (data.x, data.a, data.y, data.xhat))
    plain, compiled = (ti.InversePF(system, ti.EKF(system), PARTICLES) for _ in range(2))
    compiled.compile()
    stream = np.random.default_rng(0)
    jobs = {
        "torchinv": lambda: plain(data.x, data.a, keep_cov=False).mean,
        "torchinv, compiled": lambda: compiled(data.x, data.a, keep_cov=False).mean,
        "batched NumPy": lambda: numpy_filter(x, a, stream.standard_normal, stream.random),
        "FilterPy, the EKF alone": lambda: _filterpy_loop(y),
    }
    compiling = {"torchinv": compile_seconds(jobs["torchinv, compiled"])}

    torch.manual_seed(0)
    draws = (lambda shape, draw=draw: draw(shape, dtype=torch.float64).numpy() for draw in (torch.randn, torch.rand))
    reference = numpy_filter(x, a, *draws)
    differences = difference("FilterPy's EKF", _filterpy_loop(y), xhat, 1e-9)
    for name in ("torchinv", "torchinv, compiled"):
        torch.manual_seed(0)
        differences |= difference(f"{name}, on NumPy's draws", jobs[name](), reference, 1e-9)
    units = dict.fromkeys(jobs, RUNS * PARTICLES * STEPS) | {"FilterPy, the EKF alone": RUNS * STEPS}
    yield Result("Inverse particle filter", "particle-step", race(jobs, repeats, units), differences, compiling)
