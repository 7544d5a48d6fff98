import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk
from torchinv.metrics import anees, rmse

X, A = [0.4, 1.1, -0.3, 0.8], [0.9, 1.6, 0.5, 1.2]


def bent(**overrides):
    noises = {"process_noise": 0.1, "sensor_noise": 0.2, "action_noise": 0.3, "prior": ti.Gaussian([0.5], 0.25)}
    return random_walk(**({"f": torch.sin, "h": torch.sinh, "g": torch.exp} | noises | overrides))


def run(inverse):
    return inverse(double(X).view(1, -1, 1), double(A).view(1, -1, 1))


def test_iukf_follows_the_thesis_recursion():
    def ukf_step(mean, var, y, weights=np.array([2 / 3, 1 / 6, 1 / 6]), nodes=np.array([0, 1, -1]) * 3**0.5):  # noqa: B008
        moved = np.sin(mean + var**0.5 * nodes)
        mean = weights @ moved
        var = weights @ (moved - mean) ** 2 + 0.1
        seen = np.sinh(mean + var**0.5 * nodes)
        s, cross = weights @ (seen - weights @ seen) ** 2 + 0.2, weights @ (var**0.5 * nodes * seen)
        return mean + cross / s * (y - weights @ seen), var - cross**2 / s

    out = run(ti.InverseUKF(bent(), ti.UKF(bent(), kappa=2), kappa=1))
    mean, var, attacker_var = 0.5, 0.25, 0.25
    weights, nodes = np.array([1 / 3] + [1 / 6] * 4), 3**0.5 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    for j, (x, a) in enumerate(zip(X, A, strict=True)):
        points, variances = np.array(
            [ukf_step(mean + var**0.5 * p, attacker_var, np.sinh(x) + 0.2**0.5 * q) for p, q in nodes]
        ).T
        mean, attacker_var, actions = weights @ points, weights @ variances, np.exp(points)
        s = weights @ (actions - weights @ actions) ** 2 + 0.3
        cross = weights @ ((points - mean) * actions)
        mean, var = mean + cross / s * (a - weights @ actions), weights @ (points - mean) ** 2 - cross**2 / s
        assert_close(out.mean[0, j], mean)
        assert_close(out.cov[0, j], var)


def test_isoekf_follows_the_thesis_recursion():
    out, mean, var, p = run(ti.InverseSOEKF(bent())), 0.5, 0.25, 0.25
    for j, (x, a) in enumerate(zip(X, A, strict=True)):
        predicted = np.sin(mean) * (1 - p / 2)
        q = np.cos(mean) ** 2 * p + (np.sin(mean) * p) ** 2 / 2 + 0.1
        s = np.cosh(predicted) ** 2 * q + (np.sinh(predicted) * q) ** 2 / 2 + 0.2
        gain = q * np.cosh(predicted) / s
        # With the gain and the Hessian terms held, the step is m -> sin(m) - gain sinh(sin(m) + c) + c'.
        kept = 1 - gain * np.cosh(predicted)
        slope, curvature = kept * np.cos(mean), -kept * np.sin(mean) - gain * np.sinh(predicted) * np.cos(mean) ** 2
        mean = predicted + gain * (np.sinh(x) - (1 + q / 2) * np.sinh(predicted)) + curvature * var / 2
        var, p = slope**2 * var + (curvature * var) ** 2 / 2 + 0.2 * gain**2, q - gain**2 * s
        g = np.exp(mean)
        s = g**2 * var + (g * var) ** 2 / 2 + 0.3
        mean, var = mean + var * g / s * (a - g * (1 + var / 2)), var - (var * g) ** 2 / s
        assert_close(out.mean[0, j], mean)
        assert_close(out.cov[0, j], var)


def test_isoekf_stays_with_the_iekf_when_the_attackers_covariance_is_huge():
    system = ti.systems.FMDemodulator()
    data = ti.simulate(system, ti.SOEKF(system), 100, 20, seed=0)
    first, second = (
        rmse(f(system)(data.x, data.a).mean, data.xhat, angles=[1]) for f in (ti.InverseEKF, ti.InverseSOEKF)
    )
    assert_close(second, first, rtol=0.1)


@pytest.mark.parametrize(("make", "order"), [(ti.InverseOneStepEKF, 0), (ti.InverseOneStepSOEKF, 1)])
def test_one_step_forms_follow_the_thesis_recursion(make, order):
    out, mean, var, p = run(make(bent())), 0.5, 0.25, 0.25
    for j, (x, a) in enumerate(zip([0.0, *X[:-1]], [0.0, *A[:-1]], strict=True)):
        seen = j > 0  # nothing is observed at step 0
        f1, f2, h1, h2, g1, g2 = np.cos(mean), -np.sin(mean), np.cosh(mean), np.sinh(mean), np.exp(mean), np.exp(mean)
        f2, h2, g2 = order * f2, order * h2, order * g2
        s, own_s = h1**2 * p + (h2 * p) ** 2 / 2 + 0.2, g1**2 * var + (g2 * var) ** 2 / 2 + 0.3
        gain = seen * (f1 * p * h1 + f2 * h2 * p**2 / 2) / s
        slope, curvature = f1 - gain * h1, f2 - gain * h2
        own_gain = seen * (slope * var * g1 + curvature * g2 * var**2 / 2) / own_s
        replayed = np.sin(mean) + f2 * p / 2 + gain * (np.sinh(x) - np.sinh(mean) - h2 * p / 2)
        mean = replayed + curvature * var / 2 + own_gain * (a - g1 - g2 * var / 2)
        var = slope**2 * var + (curvature * var) ** 2 / 2 + 0.2 * gain**2 - own_gain**2 * own_s
        p = f1**2 * p + (f2 * p) ** 2 / 2 + 0.1 - gain**2 * s
        assert_close(out.mean[0, j], mean)
        assert_close(out.cov[0, j], var)


def test_a_two_step_inverse_of_a_one_step_attacker_agrees_with_replaying_it():
    system = ti.systems.Linear3().double()
    data = ti.simulate(system, ti.OneStepEKF(system), 3, 8, seed=0)
    exact = ti.InverseEKF(system, ti.OneStepEKF(system))(data.x, data.a)
    assert_same(ti.InverseUKF(system, ti.OneStepEKF(system))(data.x, data.a), exact, atol=1e-7)
    for sampler in (ti.InversePF, ti.InverseEnKF):
        assert rmse(sampler(system, ti.OneStepEKF(system), 10_000)(data.x, data.a).mean, exact.mean) < 0.03


def test_one_step_isoekf_is_the_one_step_iekf_on_a_linear_system_and_credible():
    system = ti.systems.Linear3(inverse_prior=ti.Gaussian(0.0, 0.0)).double()
    data = ti.simulate(system, ti.OneStepEKF(system), 1000, 12, seed=0)
    out = ti.InverseOneStepSOEKF(system)(data.x, data.a)
    assert_same(out, ti.InverseOneStepEKF(system)(data.x, data.a))
    assert_close(anees(out.mean[:, 2:], out.cov[:, 2:], data.xhat[:, 2:], components=[0]), 1.0, atol=0.06)


def test_iekf_over_a_gaussian_sum_agrees_with_replaying_it():
    """With little noise the bank's step is nearly linear, so linearising its means and weights must be enough."""
    system = random_walk(process_noise=0.01, sensor_noise=1.0, action_noise=0.01, prior=ti.Gaussian([0.0], 1.0))
    bank = ti.GSEKF(system, 3, spread=0.9)
    fixed = bank.init()
    bank.init = lambda runs, generator=None: ti.core.tensors.tree_map(lambda t: t.expand(*runs, *t.shape), fixed)
    quiet = random_walk(process_noise=0.01, sensor_noise=0.003, action_noise=0.001, prior=ti.Gaussian([0.0], 1e-3))
    data = ti.simulate(quiet, bank, 3, 6, seed=0)
    linearised, replayed = ti.InverseEKF(quiet, bank)(data.x, data.a), ti.InversePF(quiet, bank, 30_000)(data.x, data.a)
    assert_close(linearised.mean, replayed.mean, atol=0.002)
    assert_close(linearised.std, replayed.std, atol=0, rtol=0.05)


@pytest.mark.parametrize(
    "make",
    [
        ti.InverseKF,
        ti.InverseUKF,
        lambda s: ti.InversePF(s, particles=5000),
        lambda s: ti.InverseEnKF(s, ti.KF(s), 5000),
    ],
)
def test_an_action_can_depend_on_the_attackers_covariance(make):
    """A KF's covariance is known in advance, so the same action can be written as a function of the step."""
    plain = random_walk()
    variances = ti.KF(plain)(torch.zeros(1, 6, 1)).cov.flatten()
    by_cov = random_walk(g=lambda xhat, cov: xhat / cov[..., 0])
    by_step = random_walk(g=lambda xhat, k: xhat / variances[int(k) - 1])
    data = ti.simulate(by_cov, ti.KF(by_cov), 3, 6, seed=0)
    assert_close(data.a, ti.simulate(by_step, ti.KF(by_step), 3, 6, seed=0).a)
    assert rmse(make(by_cov)(data.x, data.a).mean, ti.InverseKF(by_step)(data.x, data.a).mean) < 0.02
