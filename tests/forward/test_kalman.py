import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter
from statsmodels.datasets import nile
from torch import nn

import torchinv as ti
from helpers import assert_close, double, random_walk

FLOWS = double(nile.load().data["volume"].tolist()).view(1, -1, 1)


def local_level(q=1469.1, r=15099.0):
    # The published prior N(0, 1e7) is on the first observed state, one transition after step 0.
    prior = ti.Gaussian([0.0], 1e7 - 1469.1)
    return ti.KF(ti.System(lambda x: x, lambda x: x, process_noise=q, sensor_noise=r, prior=prior)).double()


def test_nile():
    out = local_level()(FLOWS)
    assert_close(out.log_likelihood, -641.58558, atol=1e-5)
    assert_close(out.mean[0, -1], 798.37029, atol=1e-5)
    assert_close(out.cov[0, -1], 4032.1579, atol=1e-4)


def test_nile_with_gaps():
    flows = FLOWS.clone()
    flows[:, 20:40] = flows[:, 60:80] = torch.nan
    out = local_level()(flows)
    assert_close(out.log_likelihood, -389.62698, atol=1e-5)
    assert_close(out.mean[0, -1], 798.31511, atol=1e-5)


@pytest.mark.slow
def test_maximum_likelihood_recovers_the_nile_variances():
    logs = nn.Parameter(double([6.0, 10.0]))
    optimizer = torch.optim.LBFGS([logs], max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = -local_level(*logs.exp())(FLOWS).log_likelihood.sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert_close(logs.exp(), [1469.1, 15099.0], rtol=0.005)


def test_ekf_matches_filterpy():
    def f(x):
        return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * ((1 - x[0] ** 2) * x[1] - x[0])])

    class Peer(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.x = f(self.x)

    r = [[0.05, 0.01], [0.01, 0.02]]
    system = ti.systems.VanDerPol(h=lambda x: torch.stack([x[..., 0] * x[..., 1], x[..., 0].sin()], -1), sensor_noise=r)
    y = ti.simulate(system.double(), ti.EKF(system), 1, 80, seed=0).y
    out = ti.EKF(system)(y)

    peer, log_likelihood = Peer(2, 2), 0.0
    peer.x, peer.P = np.array([1.0, -1.0]), np.diag([6.3e-4, 2.2e-4])
    peer.Q, peer.R = np.diag([0.0262, 0.08]), np.array(r)
    for j, row in enumerate(y[0].numpy()):
        p, v = peer.x
        peer.F = np.array([[1, 0.1], [0.1 * (-2 * p * v - 1), 1 + 0.1 * (1 - p**2)]])
        peer.predict()
        peer.update(
            row, lambda x: np.array([[x[1], x[0]], [np.cos(x[0]), 0]]), lambda x: np.array([x[0] * x[1], np.sin(x[0])])
        )
        log_likelihood += peer.log_likelihood
        assert_close(out.mean[0, j], peer.x, atol=1e-8)
        assert_close(out.cov[0, j], peer.P, atol=1e-8)
    assert_close(out.log_likelihood, log_likelihood, atol=1e-8)


def test_a_missing_component_equals_a_sensor_without_it():
    full = ti.systems.Linear3(sensor_noise=[[2.0, 1.0], [1.0, 3.0]]).double()
    reduced = ti.systems.Linear3(h=[[0.0, 1.0, 1.0]], sensor_noise=3.0).double()
    y = torch.randn(2, 10, 2, dtype=torch.float64)
    y[..., 0] = torch.nan
    out, expected = ti.KF(full)(y), ti.KF(reduced)(y[..., 1:])
    for name in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(out, name), getattr(expected, name))


def test_two_perfect_sensors_and_no_process_noise():
    system = random_walk(h=[[1.0], [2.0]], sensor_noise=0.0, process_noise=0.0)
    out = ti.KF(system)(double([[[3.0, 6.0]] * 4]))
    assert_close(out.mean, 3.0)
    assert_close(out.cov, 0.0)


def test_a_noise_mean_is_a_known_bias():
    y = torch.randn(2, 5, 1, dtype=torch.float64)
    biased = random_walk(sensor_noise=ti.Laplace(3.0, 0.5**0.5))
    assert_close(ti.KF(biased)(y + 3).mean, ti.KF(random_walk())(y).mean)


def test_kf_refuses_a_non_linear_system():
    with pytest.raises(ti.InputError, match=r"KF needs a linear f\. Use EKF"):
        ti.KF(ti.systems.Growth())
