"""The UKF's alpha and beta."""

import math

import numpy as np
import pytest
import torch
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter, unscented_transform

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk

MERWE = {"kappa": 0.0, "alpha": 1e-3, "beta": 2.0}


def bent(x, lib=torch):
    return lib.stack([0.9 * x[..., 0] + 0.5 * lib.sin(x[..., 1]), 0.8 * x[..., 1] + 0.1 * x[..., 0] ** 2], -1)


def seen(x, lib=torch):
    return lib.stack([x[..., 0] + 0.2 * x[..., 1] ** 2, lib.exp(0.3 * x[..., 1])], -1)


def bent_system():
    noises = {"process_noise": 0.1, "sensor_noise": 0.2, "action_noise": 0.3}
    return ti.System(bent, seen, seen, prior=ti.Gaussian([0.5, -0.5], 0.4), **noises).double()


def in_deviations(out, exact):
    return float(((out.mean - exact.mean) / exact.std).abs().max())


@pytest.mark.parametrize(("kappa", "alpha", "beta"), [(0.0, 1e-3, 2.0), (1.0, 0.5, 0.0), (-1.0, 1.0, 2.0)])
def test_it_matches_filterpy(kappa, alpha, beta):
    system, y = bent_system(), 1 + torch.randn(1, 15, 2).double() / 2
    out, points = ti.UKF(system, kappa, alpha=alpha, beta=beta)(y), MerweScaledSigmaPoints(2, alpha, beta, kappa)
    peer = UnscentedKalmanFilter(2, 2, 1.0, lambda x: seen(x, np), lambda x, dt: bent(x, np), points)
    peer.x, peer.P, peer.Q, peer.R, total = np.array([0.5, -0.5]), 0.4 * np.eye(2), 0.1 * np.eye(2), 0.2 * np.eye(2), 0
    for j, row in enumerate(y[0].numpy()):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # older FilterPy does not redraw after adding Q
        peer.update(row)
        total += peer.log_likelihood
        assert_close(out.mean[0, j], peer.x, atol=1e-8)
        assert_close(out.cov[0, j], peer.P, atol=1e-8)
    assert_close(out.log_likelihood, total, atol=1e-7)


def test_the_inverse_filters_own_points_match_filterpys_transform():
    """With f = h = identity and unit noises, the attacker's first gain is 2/3."""
    system = random_walk(g=torch.exp, inverse_prior=ti.Gaussian([0.2], 0.5))
    out = ti.InverseUKF(system, ti.KF(system), 1.0, alpha=0.3, beta=2.0)(double([[[0.7]]]), double([[[2.0]]]))
    rule = MerweScaledSigmaPoints(2, 0.3, 2.0, 1.0)
    xhat = rule.sigma_points(np.array([0.2, 0.7]), np.diag([0.5, 1.0])) @ np.array([[1 / 3], [2 / 3]])
    mean, cov = unscented_transform(np.hstack([xhat, np.exp(xhat)]), rule.Wm, rule.Wc, np.diag([0.0, 1.0]))
    assert_close(out.mean, mean[0] + cov[0, 1] / cov[1, 1] * (2 - mean[1]))
    assert_close(out.cov, cov[0, 0] - cov[0, 1] ** 2 / cov[1, 1])


def test_an_angle_may_cross_pi():
    def track(start):
        angles = {"angles": [0], "sensor_angles": [0], "prior": ti.Gaussian([start], 0.1)}
        system = random_walk(f=lambda x: x + 0.1 * (x - start).sin().square(), h=wrapped, **angles).float()
        return ti.UKF(system, **MERWE)(wrapped(start + torch.tensor([[[0.0], [0.3], [-0.4], [0.1]]])))

    def wrapped(x):
        return torch.atan2(x.sin(), x.cos())

    across, plain = track(math.pi), track(0.0)
    assert_close(wrapped(across.mean - math.pi), plain.mean, atol=1e-5)
    assert_close(across.cov, plain.cov, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CoordinatedTurn", "Lorenz63"])
@torch.no_grad()
def test_float32_agrees_with_float64_also_when_assumed(name):
    makers = [
        lambda system: ti.InverseEKF(system, ti.UKF(system, **MERWE)),
        lambda system: ti.InverseUKF(system, ti.UKF(system, **MERWE)),
        lambda system: ti.InverseUKF(system, **MERWE),
    ]
    single, wide = getattr(ti.systems, name)(), getattr(ti.systems, name)().double()
    data = ti.simulate(single, ti.UKF(single, **MERWE), 3, 20, seed=0)
    exact = data.to(torch.float64)
    assert in_deviations(ti.UKF(single, **MERWE)(data.y), ti.UKF(wide, **MERWE)(exact.y)) < 0.01
    for make in makers:
        out = make(single)(data.x, data.a)
        assert out.mean.dtype == torch.float32
        assert in_deviations(out, make(wide)(exact.x, exact.a)) < 0.01


@pytest.mark.slow
@torch.no_grad()
def test_one_tight_rule_inside_another_gives_the_limit_of_wider_ones():
    system = ti.systems.CoordinatedTurn().double()
    data = ti.simulate(system, ti.UKF(system, **MERWE), 3, 30, seed=0)
    tight, wider = (ti.InverseUKF(system, kappa=0, alpha=alpha, beta=2)(data.x, data.a) for alpha in (1e-3, 0.03))
    assert in_deviations(tight, wider) < 0.002


@pytest.mark.parametrize("variance", [1.0, math.inf])
def test_it_is_the_kf_on_a_linear_model(variance):
    turn = torch.tensor([[0.9, 0.3], [-0.3, 0.9]])
    noises = {"process_noise": 0.1, "sensor_noise": 0.5, "prior": ti.Gaussian([300.0, -40.0], variance)}
    system = ti.System(lambda x: x @ turn.T, lambda x: x[..., :1], **noises)
    y = 300 + torch.randn(2, 6, 1)
    out, exact = ti.UKF(system, **MERWE)(y), ti.KF(system)(y)
    assert in_deviations(out, exact) < 1e-3
    assert_close(out.std / exact.std, 1.0, atol=1e-4)


def test_the_rkhs_filters_take_them():
    system, y = bent_system(), 1 + torch.randn(2, 4, 2).double() / 2
    known = ti.RKHSUKF(system, 0.0, alpha=0.1, beta=2.0, known=["f", "h", "Q", "R"])
    assert_same(known(y), ti.UKF(system, 2.0, alpha=0.1, beta=2.0)(y))


def test_a_function_that_rounds_to_float32_is_refused():
    system = random_walk(f=lambda x: x + x.float().sin())
    with pytest.raises(ti.InputError, match="f rounds to float32"):
        ti.UKF(system, **MERWE)
    ti.UKF(system, alpha=0.5)


@pytest.mark.parametrize("setting", [{"alpha": 0.0}, {"alpha": "small"}, {"beta": math.nan}, {"kappa": -1, "beta": 2}])
def test_wrong_settings_are_named(setting):
    with pytest.raises(ti.InputError, match=next(iter(setting))):
        ti.UKF(random_walk(), **setting)
