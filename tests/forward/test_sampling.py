from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchinv as ti
from helpers import assert_close, double, random_walk
from torchinv.resampling import Residual, Soft, StopGradient, Stratified, Systematic


@pytest.mark.parametrize(
    "make",
    [
        ti.PF,
        partial(ti.PF, resampler=Systematic(), ess_threshold=0.3),
        partial(ti.PF, resampler=Stratified()),
        partial(ti.PF, resampler=Residual()),
        partial(ti.PF, resampler=Soft(0.5)),
        partial(ti.PF, resampler=StopGradient()),
        ti.EnKF,
        partial(ti.EnKF, sampled_gain=False),
    ],
)
def test_converges_to_the_kalman_filter(make):
    system = ti.systems.Linear3(sensor_noise=[[2.0, 0.8], [0.8, 2.0]]).double()
    y = ti.simulate(system, ti.KF(system), 4, 12, seed=0).y
    y[:, 3], y[:, 6, 0] = torch.nan, torch.nan
    out, exact = make(system, 20_000)(y), ti.KF(system)(y)
    assert ti.metrics.rmse(out.mean, exact.mean) < 0.05
    assert (out.cov - exact.cov).square().mean().sqrt() < 0.03
    assert_close(out.log_likelihood, exact.log_likelihood, atol=0.25)


def test_pf_matches_quadrature_under_heavy_tails():
    system = random_walk(sensor_noise=ti.StudentT(0.0, 0.5, df=1.5))
    out = ti.PF(system, 200_000)(double([[[4.0]]] * 25))
    grid = np.linspace(-12, 12, 20_001)
    joint = stats.norm(0, 2**0.5).pdf(grid) * stats.t(1.5, grid, 0.5).pdf(4.0)
    assert_close(out.mean.mean(), (grid * joint).sum() / joint.sum(), atol=0.015)
    assert_close(out.log_likelihood.mean(), np.log(np.trapezoid(joint, grid)), atol=0.01)


@pytest.mark.parametrize("resampler", [Systematic(), Soft(0.5), ti.resampling.OptimalTransport()])
def test_particles_that_turn_nan_only_lose_their_weight(resampler):
    system = random_walk(f=lambda x: x.sqrt(), prior=ti.Gaussian([1.0], 1.0))
    out = ti.PF(system, 100, resampler=resampler)(torch.ones(2, 5, 1))
    assert out.finite.all()
    assert out.log_likelihood.isfinite().all()


def test_an_ensemble_smaller_than_the_state_keeps_its_spread():
    eye = torch.eye(10)
    system = ti.System(0.9 * eye, eye, process_noise=0.1, sensor_noise=1.0, prior=ti.Gaussian(torch.zeros(10), 1.0))
    data = ti.simulate(system, ti.EnKF(system, 5), 20, 30, seed=0)
    assert ti.metrics.rmse(data.xhat, data.x) < ti.metrics.rmse(data.y, data.x)
    assert ti.EnKF(system, 5)(data.y).std.mean() > 0.2
    with pytest.raises(ti.InputError, match="would collapse"):
        ti.EnKF(system, 5, sampled_gain=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ti.PF(random_walk(sensor_noise=0.0)), "singular covariance"),
        (lambda: ti.PF(random_walk(), 0), "particles must be"),
        (lambda: ti.PF(random_walk(), resampler="soft"), "resampler must be"),
        (lambda: ti.PF(random_walk(), ess_threshold=50), "ess_threshold must be"),
        (lambda: ti.EnKF(random_walk(), 1), "members must be"),
        (lambda: ti.EnKF(ti.systems.Growth), "must be a system"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ti.InputError, match=message):
        make()


@pytest.mark.parametrize("make", [ti.GPF, ti.GSPF, partial(ti.PF, resampler=ti.resampling.Regularised())])
def test_collapsed_weights_give_finite_float32_gradients(make):
    damping = torch.nn.Parameter(torch.tensor(1.0))
    system = ti.systems.VanDerPol(damping=damping)
    make(system)(ti.simulate(system, ti.EKF(system), 32, 20, seed=0).y).mean.sum().backward()
    assert damping.grad.isfinite()
