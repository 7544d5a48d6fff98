"""Each built-in system against its equations, written out again."""

import math

import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, double
from torchinv.metrics import anees, rmse

AT = ti.Step(3)


def outputs(system, x, at=AT):
    system.double()
    return [channel.expected(double(x), at) for channel in (system.dynamics, system.sensor, system.action)]


def test_fm_demodulator():
    system, decay = ti.systems.FMDemodulator(), math.exp(-2 * math.pi / 1600)
    f, h, g = outputs(system, [0.5, 1.0])
    assert_close(f, [0.5 * decay, 0.5 * (-100 * decay - 1) + 1])
    assert_close(h, [2**0.5 * math.sin(1), 2**0.5 * math.cos(1)])
    assert_close(g, [0.25])
    assert_close(system.dynamics.noise_cov(f, AT), [[0.01, -1], [-1, 100]])
    assert ti.simulate(system, ti.EKF(system), 20, seed=0).x[..., 1].abs().max() <= math.pi


def test_coordinate_estimation():
    f, h, g = outputs(ti.systems.CoordinateEstimation(), [0.5, 0.002, 200, 2])
    assert_close(torch.cat([f, h, g]), [0.54, 0.002, 200, 2, math.atan(1.5), 4])


def test_reentry():
    x = [6400.0, 100.0, -2.0, -6.0, 0.5]
    f, h, g = outputs(ti.systems.Reentry(), x)
    radius = math.hypot(6400, 100)
    drag, gravity = -0.59783 * math.exp(0.5 + (6374 - radius) / 13.406) * math.hypot(2, 6), -3.986e5 / radius**3
    assert_close(f, np.array(x) + 0.1 * np.array([-2, -6, -2 * drag + 6400 * gravity, -6 * drag + 100 * gravity, 0]))
    assert_close(torch.cat([h, g]), [math.hypot(26, 100), math.atan2(100, 26), 6400, 100])


def test_the_true_drag_is_fixed_and_the_ukf_finds_it():
    system = ti.systems.Reentry()
    data = ti.simulate(system, ti.UKF(system), 5, 500, seed=0)
    assert data.x.dtype == torch.float64
    assert_close(data.x[..., 4], 0.6932)
    assert_close(data.xhat[:, -1, 4], 0.6932, atol=0.05)


@pytest.mark.parametrize("rate", [-0.5, 0.09, 1e-4])
def test_coordinated_turn(rate):
    f, h, _ = outputs(ti.systems.CoordinatedTurn(), [-30, 3, 40, 4, rate])
    velocity = (3 + 4j) * np.exp(1j * rate)
    position = -30 + 40j + (velocity - (3 + 4j)) / (1j * rate)
    assert_close(f, [position.real, velocity.real, position.imag, velocity.imag, rate])
    assert_close(h, [50, math.atan2(40, -30)])


def test_a_turn_rate_of_zero_has_finite_derivatives():
    system = ti.systems.CoordinatedTurn().double()
    x = double([0, 3, 0, 4, 0]).requires_grad_()
    assert_close(system.dynamics.expected(x, AT), [3, 3, 4, 4, 0])
    assert torch.autograd.gradgradcheck(lambda x: system.dynamics.expected(x, AT), x)


def test_lorenz63():
    f, h, g = outputs(ti.systems.Lorenz63(), [1.0, 2.0, 3.0])
    assert_close(torch.cat([f, h, g]), [1.1, 2.23, 2.94, 0.01 * 13.25**0.5, 0.01 * 12.25**0.5])


def test_bearings_only():
    _, h, g = outputs(ti.systems.BearingsOnly(), [5.0, 1.0], ti.Step(3, u=double([0.5, -1.0])))
    assert_close(torch.cat([h, g]), math.atan2(19, 5 - 12.5))


def test_the_bearings_attacker_starts_from_its_first_bearing():
    system = ti.systems.BearingsOnly(prior=ti.Gaussian([80.0, 0.0], 0.0), acceleration_noise=0.0).double()
    data = ti.simulate(system, ti.EKF(system), 50, seed=0)
    assert_close(data.xhat[:, 0, :1], 4 + data.u[:, 0, :1] + 20 / data.y[:, 0].tan())
    assert_close(data.u.std(), 1.0, atol=0.06)


def test_heat_conduction():
    x = np.arange(1.0, 101.0)
    f, h, g = outputs(ti.systems.HeatConduction(), x)
    expected = (0.8 * np.eye(100) + 0.1 * np.eye(100, k=1) + 0.1 * np.eye(100, k=-1)) @ x
    expected[[32, 66]] += 0.1 * np.sin(0.2 * np.pi), 0.1 * np.cos(0.2 * np.pi)
    assert_close(f, expected)
    assert (h.tolist(), g.tolist()) == (list(range(10, 100, 10)), list(range(5, 100, 10)))


@pytest.mark.slow
def test_heat_figures_per_cell():
    """Against the independent NumPy transcription, whose figures come from six runs."""
    system = ti.systems.HeatConduction(source=0.0)
    assumed = ti.KF(system, prior=system.inverse_prior)
    for attacker, figures in ((ti.KF(system), [1.87, 0.039, 0.53]), (ti.EnKF(system, 100), [2.55, 1.54, 1.11])):
        data = ti.simulate(system, attacker, 6, seed=0)
        inverses = ti.InverseKF(system, assumed), ti.InverseEnKF(system, members=500)
        errors = [rmse(data.xhat, data.x), *(rmse(inverse(data.x, data.a).mean, data.xhat) for inverse in inverses)]
        assert_close(torch.stack(errors) / 10, figures, atol=0, rtol=0.1)


def test_attackers_share_the_runs_of_a_seed_and_start_where_the_system_says():
    system = ti.systems.CoordinatedTurn(g=torch.eye(5), action_noise=1.0, action_angles=[]).double()
    first, second = (ti.simulate(system, attacker, 2000, 1, seed=0) for attacker in (ti.CKF(system), ti.EnKF(system)))
    assert torch.equal(first.y, second.y)
    assert_close(first.a - first.xhat, second.a - second.xhat)
    assert_close(anees(first.xhat, ti.CKF(system)(first.y).cov, first.x), 1.0, atol=0.06)
