"""On a linear system, predictions and forecasts are those of the whole run's joint Gaussian."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchinv as ti
from helpers import assert_close, seeded, sequences
from joint_run import conditioned, joint, linear_system
from loops import brute_force, linear_loop

AHEAD = 3
slow = partial(pytest.param, marks=pytest.mark.slow)
EXACT = ["KF", "InverseKF", "UKF", "InverseUKF"]
EXACT += map(slow, ["EKF", "SOEKF", "DEKF", "QKF", "InverseEKF", "InverseSOEKF", "InverseCKF"])
SAMPLING = {
    "PF": ti.PF,
    "GPF": ti.GPF,
    "EnKF": ti.EnKF,
    "GSPF": lambda system, count: ti.GSPF(system, 2, count // 2, spread=0.0),
    "InversePF": lambda system, count: ti.InversePF(system, ti.KF(system), count),
    "InversePF-guided": lambda system, count: ti.InversePF(system, ti.KF(system), count, guided=True, auxiliary=True),
    "InverseGPF": lambda system, count: ti.InverseGPF(system, ti.KF(system), count),
    "InverseEnKF": lambda system, count: ti.InverseEnKF(system, ti.KF(system), count),
}


class Runs:
    """Ragged histories with gaps, and the rows that follow each."""

    def __init__(self, lengths, gaps=True, **model):
        self.system, self.model, self.lengths, steps = linear_system(**model), model, lengths, max(lengths)
        u, dt = torch.randn(len(lengths), steps + AHEAD, 1).double(), 0.5 + torch.rand(len(lengths), steps + AHEAD)
        self.whole = ti.simulate(self.system, ti.KF(self.system), len(lengths), steps + AHEAD, seed=0, u=u, dt=dt)
        if gaps:
            for observations in (self.whole.y, self.whole.a):
                observations[0, 1], observations[1, 0, 1] = torch.nan, torch.nan
        fields = {name: value for name, value in vars(self.whole).items() if isinstance(value, torch.Tensor)}
        self.past = ti.Trajectories(**{n: v[:, :steps] for n, v in fields.items()}, lengths=torch.tensor(lengths))
        self.future = ti.Trajectories(
            **{n: torch.stack([v[run, end:][:AHEAD] for run, end in enumerate(lengths)]) for n, v in fields.items()}
        )

    def filtered(self, module, **options):
        return module(*sequences(module, self.past), **self.past.context, generator=seeded(), **options)

    def forecast(self, module):
        ahead = AHEAD if isinstance(module, ti.ForwardFilter) else self.future.x
        options = {"future_u": self.future.u, "future_dt": self.future.dt, "generator": seeded()}
        return module.forecast(*sequences(module, self.past), ahead, **self.past.context, **options)

    def gaussian(self, module, run):
        """The hidden rows, the observed ones, and their values."""
        data, is_forward = self.whole, isinstance(module, ti.ForwardFilter)
        rows = joint(
            data.u[run].numpy(), data.dt[run].numpy(), None if is_forward else data.x[run].numpy(), **self.model
        )
        return (rows.x, rows.y, data.y[run].numpy()) if is_forward else (rows.xhat, rows.a, data.a[run].numpy())

    def prediction_error(self, module):
        out, errors = self.filtered(module, keep_prediction=True).numpy(), []
        for run, length in enumerate(self.lengths):
            _, rows, values = self.gaussian(module, run)
            for j in range(length):
                (mean, cov), seen = conditioned(rows[j], rows[:j], values[:j]), ~np.isnan(values[j])
                log_density = seen.any() and multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(values[j, seen])
                errors += [out.prediction[run, j] - mean, out.prediction_cov[run, j] - cov]
                errors += [out.step_log_likelihood[run, j] - log_density]
        return max(np.abs(error).max() for error in errors)

    def forecast_error(self, module):
        out, errors = self.forecast(module).numpy(), []
        for run, end in enumerate(self.lengths):
            hidden, rows, values = self.gaussian(module, run)
            for wanted, found in ((hidden, (out.mean, out.cov)), (rows, (out.prediction, out.prediction_cov))):
                exact = conditioned(wanted[end : end + AHEAD], rows[:end], values[:end])
                errors += [part[run] - truth for part, truth in zip(found, exact, strict=True)]
        return max(np.abs(error).max() for error in errors)


@pytest.mark.parametrize("name", EXACT)
def test_kalman_type_filters_are_exact(name):
    runs = Runs([4, 2, 3])
    module = getattr(ti, name)(runs.system)
    assert runs.prediction_error(module) < 1e-9
    assert runs.forecast_error(module) < 1e-9


@pytest.mark.parametrize("counts", [False, slow(True)])
@pytest.mark.parametrize("kind", [ti.KF, ti.InverseKF])
def test_the_scan_over_time_is_exact_and_asking_changes_nothing(kind, counts, monkeypatch):
    runs = Runs([18, 5], counts=counts)
    module, scans, scanned = kind(runs.system), [], kind._scanned
    monkeypatch.setattr(kind, "_scanned", lambda *arguments: scans.append(1) or scanned(*arguments))
    assert runs.prediction_error(module) < 1e-9
    assert len(scans) == 1
    assert runs.forecast_error(module) < 1e-9
    plain, asked = runs.filtered(module), runs.filtered(module, keep_prediction=True)
    assert all(getattr(plain, name).equal(getattr(asked, name)) for name in ("mean", "cov", "log_likelihood"))
    assert not asked.step_log_likelihood[1, 5:].any()
    assert_close(asked.prediction[1, 5:], asked.prediction[1, 4], 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")
@pytest.mark.parametrize("name", SAMPLING)
def test_sampling_filters_converge(name):
    runs = Runs([3, 2])
    few, many = (SAMPLING[name](runs.system, count) for count in (200, 50_000))
    for error in (runs.prediction_error, runs.forecast_error):
        assert error(many) < min(0.1, error(few) / 3)


def test_a_closed_loop_goes_on_measuring_and_steering():
    runs = Runs([4, 2], gaps=False, steering=-0.8)
    tracker = ti.KF(runs.system)
    assert runs.prediction_error(tracker) < 1e-9
    assert runs.forecast_error(tracker) < 1e-9


@pytest.mark.slow
def test_a_particle_filter_in_a_closed_loop_converges():
    runs = Runs([3, 2], gaps=False, steering=-0.8)
    out, exact = runs.forecast(ti.PF(runs.system, 3000)), runs.forecast(ti.KF(runs.system))
    assert_close((out.mean - exact.mean) / exact.std, 0.0, 0.35)  # 64 futures, each of which is one draw
    assert_close(out.std / exact.std, 1.0, 0.25)


@pytest.mark.parametrize("count", [None, slow(100_000)])
def test_an_inverse_filter_in_a_closed_loop_reads_the_future_steps_of_x(count):
    system = linear_loop()
    data = ti.simulate(system, ti.KF(system), 1, 5, seed=0)
    inverse = ti.InverseKF(system) if count is None else ti.InversePF(system, ti.KF(system), count)
    out = inverse.forecast(data.x[:, :3], data.a[:, :3], data.x[:, 3:], generator=seeded())
    hidden = replace(data, a=data.a.index_fill(1, torch.tensor([3, 4]), torch.nan))
    means, covs, _ = (np.array(part) for part in brute_force(data.x[0].numpy(), hidden.a[0].numpy()))
    slope, tolerance = system.g(np.eye(3)).T - 0.1, 1e-9 if count is None else 0.03
    assert_close(out.mean[0], means[3:], tolerance)
    assert_close(out.cov[0], covs[3:], tolerance)
    assert_close(out.prediction[0], means[3:] @ slope.T + 0.1, tolerance)
    assert_close(out.prediction_cov[0], slope @ covs[3:] @ slope.T + [[0.6, 0.1], [0.1, 0.9]], tolerance)


class Textbook(ti.ForwardFilter):
    """A user's filter whose step makes no provision for NaN, unless it `skips`."""

    def __init__(self, system, skips):
        super().__init__(system)
        self.inner, self.skips = ti.KF(system), skips

    def init(self, runs=(), generator=None):
        return self.inner.init(runs)

    def step(self, belief, y, at):
        belief = self.inner.step(belief, y, at)
        return belief if self.skips else belief._replace(mean=belief.mean + 0 * y)

    def estimate(self, belief):
        return ti.Estimate(belief.mean, belief.cov, belief.log_likelihood)

    def shift(self, belief, offset):
        raise AssertionError


@pytest.mark.parametrize("skips", [True, False])
def test_a_users_filter_needs_only_step_and_estimate(skips):
    runs = Runs([3, 2], gaps=skips)
    assert runs.prediction_error(Textbook(runs.system, skips)) < 1e-9
    assert runs.forecast_error(Textbook(runs.system, skips)) < 1e-9


class Cloud(ti.ForwardFilter):
    """A user's particle filter, which a missing measurement would leave with NaN for its weights."""

    def init(self, runs=(), generator=None):
        points = self.system.draw(self.prior, (*runs, 50_000), generator)
        return points, torch.zeros_like(points[..., 0])

    def step(self, belief, y, at):
        points = self.system.dynamics.sample(belief[0], at)
        return points, belief[1] + self.system.sensor.log_prob(y, points, at) + 0 * y[..., :1]

    def estimate(self, belief):
        points, log_weights = belief[0], belief[1].log_softmax(-1)
        weights = log_weights.exp().unsqueeze(-1)
        mean = (weights * points).sum(-2)
        offsets = points - mean.unsqueeze(-2)
        log_likelihood = belief[1].logsumexp(-1) - np.log(50_000)
        return ti.Estimate(
            mean, (weights * offsets).mT @ offsets, log_likelihood, particles=points, log_weights=log_weights
        )

    def shift(self, belief, offset):
        raise AssertionError


@pytest.mark.slow
def test_a_users_particles_are_carried_on():
    runs = Runs([2, 1], gaps=False)
    assert runs.prediction_error(Cloud(runs.system)) < 0.1
    assert runs.forecast_error(Cloud(runs.system)) < 0.1
