import numpy as np
import pytest

import torchinv as ti
from helpers import assert_close, random_walk
from torchinv.metrics import inverse_rcrlb, rcrlb


@pytest.mark.parametrize("attacker", [ti.KF, ti.UKF, lambda s: ti.GSEKF(s, 1)])
def test_on_a_linear_system_the_bounds_are_the_kalman_covariances(attacker):
    system = ti.systems.Linear3(process_noise=[1.0, 0.0, 0.0]).double()
    data = ti.simulate(system, attacker(system), 3, 10, seed=0)
    assert_close(rcrlb(system, data), ti.KF(system)(data.y).std[0].norm(dim=-1))
    bound = inverse_rcrlb(system, attacker(system), data, components=[0, 2])
    assert_close(bound, ti.InverseKF(system)(data.x, data.a).std[0, :, [0, 2]].norm(dim=-1))


def test_bounds_follow_the_thesis_information_recursions():
    system = ti.systems.Growth(initial=[1.0]).double()
    data = ti.simulate(system, ti.EKF(system), 20, 6, seed=0)
    x, xhat = (np.pad(v[..., 0].numpy(), ((0, 0), (1, 0)), constant_values=c) for v, c in ((data.x, 1), (data.xhat, 0)))

    def slope(x):
        return 0.5 + 25 * (1 - x**2) / (1 + x**2) ** 2

    def advance(information, f, q, h, r):
        return 1 / q + h**2 / r - (f / q) ** 2 / (information + f**2 / q)

    forward, inverse, p = 1 / 5, 1 / 10, 5.0
    bounds = rcrlb(system, data), inverse_rcrlb(system, ti.EKF(system), data)
    for k in range(6):
        forward = advance(forward, slope(x[:, k]), 10, x[:, k + 1] / 10, 1)
        h = (xhat[:, k] / 2 + 25 * xhat[:, k] / (1 + xhat[:, k] ** 2) + 8 * np.cos(1.2 * k)) / 10
        p = slope(xhat[:, k]) ** 2 * p + 10
        gain = p * h / (h**2 * p + 1)
        inverse, p = (
            advance(inverse, (1 - gain * h) * slope(xhat[:, k]), gain**2, xhat[:, k + 1] / 5, 5),
            (1 - gain * h) * p,
        )
        assert_close(bounds[0][k], np.mean(1 / forward) ** 0.5, atol=1e-7)
        assert_close(bounds[1][k], np.mean(1 / inverse) ** 0.5, atol=1e-7)


def test_refusals():
    system = random_walk(sensor_noise=ti.Laplace(0.0, 1.0))
    data = ti.simulate(system, ti.KF(system), 2, 3)
    with pytest.raises(ti.InputError, match="Gaussian noise on h"):
        rcrlb(system, data)
    with pytest.raises(ti.InputError, match="Kalman-type attacker, not PF"):
        inverse_rcrlb(system, ti.PF(system), data)


@pytest.mark.parametrize(
    "start",
    [
        {"prior": ti.Gaussian([2.0], 1.0)},
        {"initial_estimate": ti.Gaussian([2.0], 0.0)},
        {"initial_estimate": lambda y: 0 * y + 2},
    ],
)
def test_the_inverse_bound_replays_the_attacker_from_its_own_start(start):
    system = random_walk(f=lambda x: x**2 / 2, inverse_prior=ti.Gaussian([-0.5], 3.0), **start)
    data = ti.simulate(system, ti.EKF(system), 2, 1, seed=0)
    slope = 2.0
    gain = (slope**2 + 1) / (slope**2 + 2)
    predicted = 3 * ((1 - gain) * slope) ** 2 + gain**2
    assert_close(inverse_rcrlb(system, ti.EKF(system), data), (predicted / (predicted + 1)) ** 0.5)
