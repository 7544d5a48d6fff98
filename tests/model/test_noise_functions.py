"""Noises that ask for the state and for constants, against point-mass filters and closed forms."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, double, random_walk, seeded
from point_mass import GRID, normal, point_mass


def widening(x, floor):
    return (floor + 0.5 * x.square()).unsqueeze(-1)


def widened(**noises):
    return random_walk(**{"f": [[0.8]], "prior": ti.Gaussian([1.0], 1.0), "constants": {"floor": 0.3}} | noises)


@pytest.mark.slow
def test_the_pf_matches_a_grid_when_both_noises_follow_the_state():
    system = widened(process_noise=widening, sensor_noise=widening)
    y = double([1.5, math.nan, -0.4, 2.0])
    means, log_likelihood = point_mass(
        normal(GRID, 1, 1),
        lambda new, old, _: normal(new, 0.8 * old, 0.3 + 0.5 * old**2),
        lambda y: normal(y, GRID, 0.3 + 0.5 * GRID**2),
        y.numpy(),
    )
    out = ti.PF(system, 40_000)(y[None, :, None], generator=seeded())
    assert_close(out.mean[0, :, 0], means, atol=0.04)
    assert_close(out.log_likelihood, log_likelihood, atol=0.04)


@pytest.mark.parametrize(
    ("make", "averages", "atol"),
    [
        (ti.EKF, False, 1e-9),
        (ti.SOEKF, False, 1e-9),
        (ti.UKF, True, 1e-9),
        (ti.CKF, True, 1e-9),
        (lambda system: ti.EnKF(system, 40_000), True, 0.03),
    ],
)
def test_a_taylor_series_takes_the_noise_at_the_mean_and_the_others_average_it(make, averages, atol):
    mean, variance = 0.8, 0.64 + 1
    noise = 0.3 + 0.5 * (mean**2 + averages * variance)
    out = make(widened(sensor_noise=widening))(double([[[2.0]]]), generator=seeded())
    gain = variance / (variance + noise)
    assert_close(out.mean, mean + gain * (2 - mean), atol)
    assert_close(out.cov, (1 - gain) * variance, atol)
    assert_close(out.log_likelihood, math.log(normal(2.0, mean, variance + noise)), atol)


@pytest.mark.parametrize(("make", "averages"), [(ti.InverseEKF, False), (ti.InverseUKF, True)])
def test_the_actions_noise_sees_the_estimate(make, averages):
    system = widened(action_noise=widening)
    gain = 1.64 / 2.64
    mean, variance = (1 - gain) * 0.8 + gain * 5, (1 - gain) ** 2 * 0.64 + gain**2
    out = make(system)(double([[[5.0]]]), double([[[2.0]]]))
    noise = 0.3 + 0.5 * (mean**2 + averages * variance)
    assert_close(out.log_likelihood, math.log(normal(2.0, mean, variance + noise)))


@pytest.mark.parametrize("options", [{}, {"guided": True, "auxiliary": True}])
def test_the_inverse_pf_matches_a_grid(options):
    system, x, a = widened(sensor_noise=widening, action_noise=widening), [2.0, -1.0, 0.5], [1.0, 0.2, -0.5]
    gains, variance = [], 1.0
    for _ in x:
        gains.append((0.64 * variance + 1) / (0.64 * variance + 2))
        variance = gains[-1]

    def move(new, old, row):
        gain = gains[row]
        return normal(new, (1 - gain) * 0.8 * old + gain * x[row], gain**2 * (0.3 + 0.5 * x[row] ** 2))

    means, log_likelihood = point_mass(normal(GRID, 1, 1), move, lambda a: normal(a, GRID, 0.3 + 0.5 * GRID**2), a)
    inverse = ti.InversePF(system, ti.KF(widened()), 20_000, **options)
    out = inverse(double(x)[None, :, None], double(a)[None, :, None], generator=seeded())
    assert_close(out.mean[0, :, 0], means, atol=0.03)
    assert_close(out.log_likelihood, log_likelihood, atol=0.04)


def test_simulation_scales_each_noise_by_its_own_state():
    system = widened(sensor_noise=widening, action_noise=1.0, actual_noise={"action": widening})
    data = ti.simulate(system, ti.EKF(system), 4000, 3, seed=0)
    for output, state in ((data.y, data.x), (data.a, data.xhat)):
        assert_close(((output - state).square() / (0.3 + 0.5 * state.square())).mean(), 1.0, atol=0.05)


def test_systems_that_share_a_noise_keep_their_own_constants_and_its_parameters():
    mean = nn.Parameter(double([0.0]))
    noise = ti.Mixture([1.0], [ti.Gaussian(mean, lambda r: r)])
    first, second = (random_walk(sensor_noise=noise, constants={"r": r}) for r in (1.0, 6.0))
    assert_close(
        torch.cat([ti.KF(system)(double([[[8.0]]])).mean for system in (first, second)]).flatten(), [16 / 3, 2]
    )
    assert [parameter is mean for parameter in second.parameters()] == [True]


def test_a_constant_in_a_noise_has_the_right_gradient():
    def log_likelihood(floor):
        system = widened(sensor_noise=widening, process_noise=lambda floor: 2 * floor, constants={"floor": floor})
        return ti.UKF(system)(double([[[1.0], [math.nan], [2.0]]])).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, double(0.3).requires_grad_())


def test_a_default_stays_and_is_pointed_out():
    with pytest.warns(UserWarning, match="own default for 'r'"):
        system = random_walk(sensor_noise=lambda r=6.0: double([[r]]), constants={"r": 1.0})
    assert_close(ti.KF(system)(double([[[8.0]]])).mean, 2.0)


def test_a_sensor_beside_one_that_follows_the_state_can_be_ignored():
    noise = ti.Independent([ti.Gaussian(0.0, widening), ti.Gaussian(0.0, math.inf)])
    both = ti.EKF(widened(h=[[1.0], [1.0]], sensor_noise=noise))(double([[[2.0, 9.0]]]))
    assert_close(both.log_likelihood, ti.EKF(widened(sensor_noise=widening))(double([[[2.0]]])).log_likelihood)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ti.KF(widened(sensor_noise=widening)), "independent of the state"),
        (lambda: ti.InverseKF(widened(action_noise=widening)), "independent of the state"),
        (lambda: ti.RKHSEKF(widened(sensor_noise=widening), known=["R"]), "independent of the state"),
        (lambda: ti.UnknownInputEKF(widened(f=lambda x, u: x + u, input_dim=1, sensor_noise=widening)), "independent"),
        (lambda: ti.metrics.rcrlb(widened(sensor_noise=widening), None), "independent of the state"),
        (lambda: widened(process_noise=widening, substeps=2), "only in discrete time"),
        (lambda: widened(f=lambda x, w: x * w, process_noise=widening), "only in discrete time"),
        (lambda: widened(sensor_noise=lambda flor: flor), "argument 'flor'.*floor"),
        (lambda: widened(sensor_noise=lambda x: x.exp()), "diag_embed"),
        (lambda: widened(sensor_noise=lambda x: torch.where(x > 1, math.inf, 1.0)[..., None]), "infinite variance"),
        (lambda: ti.EKF(widened(prior=ti.Gaussian([0.0], widening))).init(), "asks for x"),
        (lambda: ti.EKF(widened(), prior=ti.Gaussian([0.0], lambda floor: floor)).init(), "own noises and priors"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ti.InputError, match=message):
        attempt()


def test_volatility_starts_and_stays_stationary():
    system = ti.systems.StochasticVolatility(persistence=0.8, volatility=0.6).double()
    data = ti.simulate(system, ti.EKF(system), 8000, 3, seed=0)
    assert_close(data.x.var(0), 1.0, atol=0.06)
    assert_close((data.y / (0.5 * (data.x / 2).exp())).var(), 1.0, atol=0.04)


def test_the_pf_matches_a_grid_on_volatility():
    y = double([0.3, -2.0, math.nan, 0.05, 1.0])
    means, log_likelihood = point_mass(
        normal(GRID, 0, 1 / (1 - 0.91**2)),
        lambda new, old, _: normal(new, 0.91 * old, 1),
        lambda y: normal(y, 0, 0.25 * np.exp(GRID)),
        y.numpy(),
    )
    out = ti.PF(ti.systems.StochasticVolatility(), 40_000)(y[None, :, None].float(), generator=seeded())
    assert_close(out.mean[0, :, 0], means, atol=0.05)
    assert_close(out.log_likelihood, log_likelihood, atol=0.05)


def test_the_start_of_volatility_follows_what_is_learned():
    tracker = ti.learnable(ti.EKF(ti.systems.StochasticVolatility().double()), {"persistence": 0.6, "volatility": 2.0})
    assert_close(tracker.init().cov, 4 / (1 - 0.36))
