import numpy as np
import pytest
import torch
from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter
from scipy.integrate import quad
from scipy.stats import norm

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk


@pytest.mark.parametrize("kappa", [0.0, 1.5])
def test_ukf_matches_filterpy(kappa):
    def f(x, dt):
        return x + dt * np.array([10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]])

    system = ti.systems.Lorenz63().double()
    y = ti.simulate(system, ti.UKF(system), 1, 60, seed=0).y
    out, points = ti.UKF(system, kappa)(y), JulierSigmaPoints(3, kappa)
    peer = UnscentedKalmanFilter(3, 1, 0.01, lambda x: np.array([0.01 * np.linalg.norm(x - [0.5, 0, 0])]), f, points)
    peer.x, peer.P = np.array([1.35, -3, 6]), 0.35 * np.eye(3)
    peer.Q, peer.R = np.diag([0, 0, 0.0025]), np.array([[0.065**2 * 0.01]])
    for j, row in enumerate(y[0].numpy()):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # older FilterPy does not redraw after adding Q
        peer.update(row)
        assert_close(out.mean[0, j], peer.x, atol=1e-8)
        assert_close(out.cov[0, j], peer.P, atol=1e-8)


def test_soekf_is_exact_for_squares():
    system = random_walk(f=torch.square, h=torch.square, prior=ti.Gaussian([2.0], 0.5))
    out = ti.SOEKF(system)(double([[[30.0]]]))
    mean, var = 4 + 0.5, 4 * 4 * 0.5 + 2 * 0.25 + 1
    innovation_var = 4 * mean**2 * var + 2 * var**2 + 1
    gain = 2 * mean * var / innovation_var
    assert_close(out.mean, mean + gain * (30 - mean**2 - var))
    assert_close(out.cov, var - gain**2 * innovation_var)


@pytest.mark.parametrize(("make", "order"), [(ti.OneStepEKF, 0), (ti.OneStepSOEKF, 1)])
def test_one_step_forms_follow_the_thesis_recursion(make, order):
    system = random_walk(f=torch.sin, h=torch.exp, process_noise=0.1, prior=ti.Gaussian([0.5], 0.3))
    y = [1.2, 2.0, 0.7, 1.5]
    out, mean, var = make(system)(double(y).view(1, -1, 1)), 0.5, 0.3
    for j, previous in enumerate([None, *y[:-1]]):
        f1, f2, h1, h2 = np.cos(mean), -order * np.sin(mean), np.exp(mean), order * np.exp(mean)
        s = h1**2 * var + (h2 * var) ** 2 / 2 + 1
        gain = 0 if previous is None else (f1 * var * h1 + f2 * h2 * var**2 / 2) / s
        mean = np.sin(mean) + f2 * var / 2 + gain * ((previous or 0) - np.exp(mean) - h2 * var / 2)
        var = f1**2 * var + (f2 * var) ** 2 / 2 + 0.1 - gain**2 * s
        assert_close(out.mean[0, j], mean)
        assert_close(out.cov[0, j], var)


def test_dekf_uses_the_smoothed_sensor():
    system = random_walk(h=torch.atan, prior=ti.Gaussian([0.7], 1.0))
    out, width = ti.DEKF(system, 2.0, decay=4.0, order=30)(double([[[1.0]]])), 2 * np.exp(-1 / 4)
    value = quad(np.arctan, 0.7 - width, 0.7 + width)[0] / (2 * width)
    slope = (np.arctan(0.7 + width) - np.arctan(0.7 - width)) / (2 * width)
    assert_close(out.mean, 0.7 + 2 * slope / (2 * slope**2 + 1) * (1 - value))


def test_gsekf_weighs_its_components_by_their_innovations():
    bank = ti.GSEKF(random_walk(h=torch.square, prior=ti.Gaussian([0.0], 9.0)), 4)
    start = bank.init()
    means, variances = start.states.mean.flatten().numpy(), start.states.cov.flatten().numpy() + 1
    s = 4 * means**2 * variances + 1
    weights = norm(means**2, s**0.5).pdf(5.0)
    weights, gains = weights / weights.sum(), 2 * means * variances / s
    means, variances = means + gains * (5 - means**2), variances - gains**2 * s
    out = bank.estimate(bank.step(start, double([5.0]), ti.Step(1)))
    assert_close(out.mean, weights @ means)
    assert_close(out.cov, weights @ (variances + (means - weights @ means) ** 2))


def test_non_additive_noise_enters_through_its_jacobian():
    system = random_walk(
        f=lambda x, w: x * (1 + w[..., :1]) + w[..., 1:], process_noise=[0.04, 0.5], prior=ti.Gaussian([3.0], 1.0)
    )
    nothing = double([[[torch.nan]]])
    assert_close(ti.EKF(system)(nothing).cov, 1 + 9 * 0.04 + 0.5)
    assert_close(ti.QKF(system)(nothing).cov, 1 + (9 + 1) * 0.04 + 0.5)
    assert_close(ti.PF(system, 200_000)(nothing).cov, 1 + (9 + 1) * 0.04 + 0.5, atol=0.02)


def test_noise_that_f_only_adds_is_additive_noise():
    inside, outside = random_walk(f=lambda x, w: x.sin() + w), random_walk(f=torch.sin)
    data = ti.simulate(outside, ti.EKF(outside), 2, 8, seed=0)
    assert_same(ti.InverseEKF(inside)(data.x, data.a), ti.InverseEKF(outside)(data.x, data.a))


def test_float32_keeps_two_sensors_apart_under_a_wide_prior():
    system = random_walk(h=[[1.0], [1.0]], prior=ti.Gaussian([0.0], 1e7)).float()
    out = ti.KF(system)(torch.tensor([[[1000.0, 1002.0]]]))
    assert_close(out.mean, 1001.0, atol=0.01)
    assert_close(out.cov, 0.5, atol=0.01)


@pytest.mark.parametrize("make", [ti.UKF, ti.EnKF])
def test_an_unobserved_component_need_not_be_finite(make):
    system = random_walk(h=lambda x: torch.cat([x, (x - 100).sqrt()], -1))
    out = make(system)(double([[[1.0, torch.nan]]]))
    assert_close(out.mean, 2 / 3, atol=0.3)


def test_a_random_start_is_drawn_per_run_and_per_component():
    system = random_walk(prior=ti.RandomStart(ti.Gaussian([1.0], 4.0), 9.0))
    single, bank = ti.EKF(system).init(20_000), ti.GSEKF(system, 4).init(20_000).states
    assert_close(torch.cat([single.cov.flatten(), bank.cov.flatten()]), 9.0)
    assert_close(torch.stack([single.mean.var(), bank.mean.var(), 4 * bank.mean.mean(1).var()]), 4.0, atol=0.15)
    assert_close(ti.EnKF(system, 20_000).init().members.var(), 13.0, atol=0.5)
