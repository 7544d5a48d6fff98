import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchinv as ti
from helpers import assert_close, random_walk


def test_ikf_equals_conditioning_the_joint_gaussian():
    """xhat and a are linear in (xhat0, v1..vT, e1..eT), so one big conditioning gives the exact answer."""
    system, steps = ti.systems.Linear3().double(), 7
    data = ti.simulate(system, ti.KF(system), 1, steps, seed=0)
    f = np.array([[0.1, 0.5, 0.08], [0.6, 0.01, 0.04], [0.1, 0.7, 0.05]])
    h, g = np.array([[1.0, 1, 0], [0, 1, 1]]), np.ones(3)
    sources = np.diag([5.0] * 3 + [2.0] * 2 * steps)
    mean, loading, p = np.ones(3), np.eye(3, len(sources)), np.eye(3)
    action_means, action_loadings = [], []
    for j, x in enumerate(data.x[0].numpy()):
        p = f @ p @ f.T + np.eye(3)
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + 2 * np.eye(2))
        kept = np.eye(3) - gain @ h
        p, mean, loading = kept @ p, kept @ f @ mean + gain @ h @ x, kept @ f @ loading
        loading[:, 3 + 2 * j : 5 + 2 * j] += gain
        action_means.append(g @ mean)
        action_loadings.append(g @ loading)
    a, rows = data.a[0, :, 0].numpy(), np.array(action_loadings)
    action_cov, cross = rows @ sources @ rows.T + 5 * np.eye(steps), loading @ sources @ rows.T

    out = ti.InverseKF(system)(data.x, data.a)
    assert_close(out.mean[0, -1], mean + cross @ np.linalg.solve(action_cov, a - action_means))
    assert_close(out.cov[0, -1], loading @ sources @ loading.T - cross @ np.linalg.solve(action_cov, cross.T))
    assert_close(out.log_likelihood, multivariate_normal(action_means, action_cov).logpdf(a))


def test_iekf_follows_the_thesis_recursion_on_growth():
    system = ti.systems.Growth().double()
    data = ti.simulate(system, ti.EKF(system), 1, 15, seed=0)
    out = ti.InverseEKF(system, ti.EKF(system, prior=system.inverse_prior))(data.x, data.a)
    mean, var, attacker_var = 0.0, 10.0, 10.0
    for k, (x, a) in enumerate(zip(data.x.flatten().tolist(), data.a.flatten().tolist(), strict=True)):
        f_slope = 0.5 + 25 * (1 - mean**2) / (1 + mean**2) ** 2
        mean = mean / 2 + 25 * mean / (1 + mean**2) + 8 * np.cos(1.2 * k)
        attacker_var, h_slope = f_slope**2 * attacker_var + 10, mean / 10
        gain = attacker_var * h_slope / (h_slope**2 * attacker_var + 1)
        attacker_var *= 1 - gain * h_slope
        mean += gain * (x**2 - mean**2) / 20
        var, g_slope = ((1 - gain * h_slope) * f_slope) ** 2 * var + gain**2, mean / 5
        own_gain = var * g_slope / (g_slope**2 * var + 5)
        mean, var = mean + own_gain * (a - mean**2 / 10), (1 - own_gain * g_slope) * var
        assert_close(out.mean[0, k], mean, atol=1e-7)
        assert_close(out.cov[0, k], var, rtol=1e-7)


def test_an_attacker_with_a_wrong_model_is_tracked_credibly():
    system, believed = random_walk(), random_walk(f=[[0.5]], h=[[2.0]], sensor_noise=9.0)
    data = ti.simulate(system, ti.KF(believed), 2000, 20, seed=0)
    out = ti.InverseKF(system, ti.KF(believed))(data.x, data.a)
    assert_close(((out.mean - data.xhat) / out.std)[:, 10:].square().mean(), 1.0, atol=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: ti.InverseEKF(s, ti.PF(s)), "can assume a KF, EKF.*not PF. InversePF"),
        (lambda s: ti.InverseKF(random_walk(g=torch.square)), "needs a linear g"),
        (lambda s: ti.InverseKF(ti.systems.Growth()), "InverseKF needs a linear f"),
        (lambda s: ti.InversePF(s, ti.InverseKF(s)), "must be a forward filter"),
        (lambda s: ti.InversePF(random_walk(action_noise=0.0)), "singular covariance"),
        (lambda s: ti.InverseEnKF(random_walk(g=None, action_noise=None)), "has no action"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ti.InputError, match=message):
        make(random_walk())
