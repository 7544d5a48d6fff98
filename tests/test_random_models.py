"""On random linear models, every Kalman-type filter in float32 gives the exact answer, or says that it may not."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch

import exact
import torchinv as ti

STEPS = 12
FORWARD = {name: getattr(ti, name) for name in ("KF", "EKF", "SOEKF", "DEKF", "UKF", "CKF", "QKF", "CQKF")}
FORWARD |= {"OneStepEKF": ti.OneStepEKF, "OneStepSOEKF": ti.OneStepSOEKF}
FILTERS = FORWARD | {f"Inverse{name}": getattr(ti, f"Inverse{name}") for name in FORWARD}
FILTERS |= {"GSEKF": partial(ti.GSEKF, components=1), "InverseGSEKF": partial(ti.InverseGSEKF, components=1)}
FILTERS |= {"InverseQKF": partial(ti.InverseQKF, order=2), "UKF-negative": partial(ti.UKF, kappa=-0.5)}
FILTERS["DEKF"] = partial(ti.DEKF, amplitude=1e-3, order=2)
FILTERS["InverseDEKF"] = lambda system: ti.InverseDEKF(system, FILTERS["DEKF"](system))


def in_float32(array):
    return np.asarray(array, np.float32).astype(float)


class Problem:
    """A model in random units, with gaps and missing data. A well-posed one has data that float32 can resolve."""

    def __init__(self, seed, well_posed):
        rng = np.random.default_rng([seed, well_posed])
        n, m, p = rng.integers(1, 5), rng.integers(1, 4), rng.integers(1, 3)

        def powers(low, high, size):
            return 10 ** rng.uniform(low, high, size)

        def covariance(stds, rank):
            root = stds[:, None] * (np.eye(len(stds)) + 0.3 * rng.normal(size=(len(stds),) * 2))[:, :rank]
            return root @ root.T

        units, y_units, a_units = (powers(-4, 4, size) for size in (n, m, p))
        drift = 0.3 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7)
        drift = (drift - np.eye(n) * max(0, np.linalg.eigvals(drift).real.max())) / 3 * units[:, None] / units
        h, g = (
            out[:, None] * np.where(rng.random((len(out), n)) < 0.7, rng.normal(size=(len(out), n)), 0) / units
            for out in (y_units, a_units)
        )
        sharpest, widest = (-2, 7) if well_posed else (-5, 16)
        q = covariance(units * powers(-2, 0, n), rng.integers(1, n + 1))
        r, noise = (covariance(out * powers(sharpest, 1, len(out)), len(out)) for out in (y_units, a_units))
        prior = np.diag((units * powers(-2, widest, rng.choice([1, n]))) ** 2)
        start = units * rng.normal(size=n) * (1 if well_posed else powers(0, 8, 1) ** rng.integers(2))
        self.units, self.is_unknown = units, (np.diag(prior) > 1e14 * units**2).any()
        self.dt = rng.choice([1.0, 0.5, 0.0, 4.0], STEPS, p=[0.6, 0.2, 0.1, 0.1]) if seed % 3 else np.ones(STEPS)
        moves = [np.eye(n) + dt * drift for dt in self.dt]
        self.model = exact.Linear(moves, [dt * q for dt in self.dt], h, r, g, noise, in_float32(start), prior)

        def draw(cov):
            sizes = np.sqrt(np.diag(cov)).clip(1e-300)
            return sizes * rng.multivariate_normal(np.zeros(len(cov)), cov / sizes / sizes[:, None], tol=1)

        states = [start + np.minimum(np.diag(prior) ** 0.5, 3 * units) * rng.normal(size=n)]
        for move, cov in zip(moves, self.model.q, strict=True):
            states.append(move @ states[-1] + draw(cov))
        self.x = in_float32(states[1:])
        self.y = in_float32([h @ x + draw(r) for x in self.x])
        self.actions = {}
        for predicted in (False, True):
            a = in_float32([g @ xhat + draw(noise) for xhat in exact.kalman(self.model, self.y, predicted).mean])
            self.actions[predicted] = np.where(rng.random(a.shape) < 0.2, np.nan, a)
        self.y[rng.random(self.y.shape) < 0.2] = np.nan
        parts = {"f": moves[0], "h": h, "g": g, "process_noise": q}
        if seed % 3:
            parts |= {"f": lambda x, dt, drift: x + dt * (x @ drift.T), "process_noise": lambda dt: q * dt[..., None]}
            parts |= {"h": lambda x: x @ h.T}
        self.system = ti.System(
            **parts, sensor_noise=r, action_noise=noise, prior=ti.Gaussian(start, prior), constants={"drift": drift}
        )

    def misfit(self, name):
        """The largest errors in the means and covariances, in standard deviations, and that of the likelihood."""
        predicted, module = "OneStep" in name, FILTERS[name](self.system)
        data = (self.x, self.actions[predicted]) if "Inverse" in name else (self.y,)
        right = (exact.inverse_kalman if "Inverse" in name else exact.kalman)(self.model, *data, predicted)
        out = module(*(torch.tensor(part[None], dtype=torch.float32) for part in data), dt=self.dt)
        assert out.mean.dtype == out.cov.dtype == out.log_likelihood.dtype == torch.float32
        # The result is in float32, so it can be no finer than that.
        std = np.sqrt(np.einsum("kii->ki", right.cov)) + 1e-5 * abs(right.mean) + 1e-18
        # What is still unknown has a huge variance, whose size does not matter.
        known = std < 1e4 * self.units
        cov_errors = (out.cov[0].numpy() - right.cov) / std[:, None] / std[:, :, None]
        # With an unknown start, the likelihood of the actions has an arbitrary constant.
        likelihood_error = (
            0 if self.is_unknown and "Inverse" in name else out.log_likelihood.item() - right.log_likelihood
        )
        return (
            abs((out.mean[0].numpy() - right.mean) / std).max(),
            abs(cov_errors * known[:, None] * known[:, :, None]).max(),
            abs(likelihood_error) / (1 + 1e-3 * abs(right.log_likelihood)),
        )


SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 3)) for seed in (*range(24), 53, 55, 73)]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_on_a_well_posed_model_every_filter_is_exact(seed):
    problem = Problem(seed, well_posed=True)
    assert {name: errors for name in FILTERS if not np.max(errors := problem.misfit(name)) < 0.02} == {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@torch.no_grad()
def test_on_any_model_every_filter_is_exact_or_warns(seed):
    problem, silently_wrong = Problem(seed, well_posed=False), {}
    for name in FILTERS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            errors = problem.misfit(name)
        warned = any(issubclass(warning.category, ti.AccuracyWarning | ti.DivergenceWarning) for warning in caught)
        if not np.max(errors) < 0.1 and not warned:
            silently_wrong[name] = errors
    assert silently_wrong == {}
