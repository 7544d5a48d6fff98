import math

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

import torchinv as ti
from helpers import assert_close, double, random_walk


def riccati(f, h, q, r):
    """SciPy's limiting gain and covariance."""
    predicted = solve_discrete_are(f.T, h.T, q, r)
    gain = predicted @ h.T @ np.linalg.inv(h @ predicted @ h.T + r)
    return gain, predicted - gain @ h @ predicted


def model(seed, dim):
    """Unstable, with a process noise of rank 1, and with a perfect sensor if the seed is odd."""
    random = np.random.default_rng(seed)
    f, h, g, root = (random.normal(size=shape) for shape in ((dim, dim), (2, dim), (1, dim), (dim, 1)))
    return 1.2 * f / abs(np.linalg.eigvals(f)).max(), h, g, root @ root.T, np.diag([2.0, 1.0 - seed % 2])


def system_of(f, h, g, q, r):
    prior = ti.Gaussian([0.0] * len(f), 1.0)
    return ti.System(f, h, g, process_noise=q, sensor_noise=r, action_noise=0.5, prior=prior).double()


@pytest.mark.parametrize(("seed", "dim"), [(0, 1), (2, 2), (3, 3), (4, 4), (6, 9)])
def test_the_limits_match_scipy(seed, dim):
    f, h, g, q, r = model(seed, dim)
    gain, cov = riccati(f, h, q, r)
    # The attacker believes in a better sensor than it has.
    found = ti.steady_state(ti.InverseKF(system_of(f, h, g, q, r + np.eye(2)), ti.KF(system_of(f, h, g, q, r))))
    assert_close(found.attacker.gain, gain, 1e-8)
    assert_close(found.attacker.cov, cov, 1e-8)
    expected = riccati(f - gain @ h @ f, g, gain @ (r + np.eye(2)) @ gain.T, np.array([[0.5]]))
    assert_close(found.gain, expected[0], 1e-8)
    assert_close(found.cov, expected[1], 1e-8)
    assert found.decay < 1


@pytest.mark.parametrize("q", [1e-14, 1e-3, 1.0, 1e12])
def test_a_random_walk_has_the_closed_form_and_its_derivative(q):
    module = ti.learnable(ti.KF(random_walk(process_noise=q), steady=True), ["process_noise"])
    cov, root = module.init().cov, math.sqrt(q * q + 4 * q)
    expected = 2 * q / (root + q)
    assert_close(cov, expected, 0.0, 1e-7)
    assert_close(torch.autograd.grad(cov.sum(), module.parameters())[0], expected**2 / root, 1e-20, 1e-6)


def test_an_unstable_state_without_noise_has_the_limit_that_the_filter_reaches():
    module = ti.KF(random_walk(f=[[2.0]], process_noise=0.0))
    found = ti.steady_state(module)
    assert_close(found.cov, 0.75)
    assert_close(module(torch.zeros(1, 60, 1).double()).cov[0, -1], found.cov)
    assert "(F, Q) is not controllable" in repr(found)


@pytest.mark.parametrize("steps", [5, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_steady_filter_has_one_covariance_and_follows_its_numbers(steps, dtype):
    system = ti.systems.Linear3(prior=ti.Gaussian([0.0] * 3, math.inf)).to(dtype)
    inverse = ti.learnable(ti.InverseKF(system, steady=True), ["sensor_noise"])
    x, y, a = (torch.randn(2, steps, dim, dtype=dtype) for dim in (3, 2, 1))
    seen = []
    for _ in range(2):
        found = ti.steady_state(inverse)
        assert_close(inverse(x, a).cov, found.cov, 10 * torch.finfo(dtype).eps)
        assert_close(inverse.assumed(y).cov, found.attacker.cov, 10 * torch.finfo(dtype).eps)
        seen.append(found.gain)
        next(inverse.parameters()).data += 1
    assert not torch.allclose(*seen)


def test_a_steady_kf_is_an_exponential_smoother_that_other_filters_can_assume():
    system = random_walk(sensor_noise=6.0)
    attacker = ti.KF(system, steady=True)
    data = ti.simulate(system, attacker, runs=2, steps=6, seed=0)
    assert_close(data.xhat[:, 1:], torch.lerp(data.xhat[:, :-1], data.y[:, 1:], 1 / 3))
    assert_close(
        ti.InverseUKF(system, attacker)(data.x, data.a).mean, ti.InverseKF(system, attacker)(data.x, data.a).mean
    )


def test_offsets_may_vary_and_an_infinite_noise_is_ignored():
    system = random_walk(f=lambda x, u, k: x + u * k, h=[[1.0], [1.0]], sensor_noise=[6.0, math.inf], input_dim=1)
    assert_close(ti.steady_state(ti.KF(system)).gain, double([[1 / 3, 0.0]]))


def test_the_result_prints_the_gain_the_error_and_what_the_thesis_asks_for():
    text = repr(ti.steady_state(ti.InverseKF(random_walk(sensor_noise=6.0, action_noise=0.0))))
    assert all(part in text for part in ("I-KF", "assumed KF", "[[0.333333]]", "[[2]]", "not positive definite"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"h": [[0.0]]}, r"\(F, H\) is not observable"),
        ({"f": [[1.5]], "sensor_noise": math.inf}, "eigenvalue has size 1.5"),
        ({"process_noise": 0.0}, r"\(F, Q\) is not controllable"),
        ({"f": lambda x, k: x * (0.5 if k < 500 else 0.9)}, "varies in time"),
        ({"sensor_noise": lambda u: u[..., None] ** 2, "input_dim": 1}, "varies in time"),
    ],
)
def test_a_model_without_a_limit_is_refused_with_the_reason(overrides, message):
    system = random_walk(**overrides)
    for kind in (ti.KF, ti.InverseKF):
        with pytest.raises(ti.InputError, match=message):
            ti.steady_state(kind(system))
        with pytest.raises(ti.InputError, match=message):
            kind(system, steady=True).init()


def test_other_filters_are_refused():
    system = random_walk()
    with pytest.raises(ti.InputError, match="needs a KF or an InverseKF"):
        ti.steady_state(ti.UKF(system))
    with pytest.raises(ti.InputError, match="correntropy"):
        ti.KF(system, steady=True, correntropy=ti.Correntropy(2.0))
    with pytest.raises(ti.InputError, match="must assume a KF"):
        ti.InverseKF(system, ti.DEKF(system), steady=True)
    with pytest.raises(ti.InputError, match="true or false"):
        ti.KF(system, steady="no")
