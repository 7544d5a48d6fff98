"""The default ensemble and particle filters claim an honest spread, or warn that they do not.

The measure is the squared error over the claimed variance, each summed over runs and components, and the ratio then
averaged over steps. It is 1 for an exact filter, and comes from the simulated truth alone.
"""

import warnings

import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import random_walk, seeded

RUNS, STEPS, SIZES = 40, 25, (5, 10, 20, 50, 200)
# A filter should warn from a ratio of 2. Its signs are first-order theory, which gets as much again.
SILENT_LIMIT = 4.0
# At worst a run's errors are one Gaussian draw throughout, which gives the ratio this standard error.
NOISE = (2 / RUNS) ** 0.5

FILTERS = {
    "EnKF": ti.EnKF,
    "PF": ti.PF,
    "GPF": ti.GPF,
    "GSPF": lambda system, size: ti.GSPF(system, particles=size),
    "InverseEnKF": lambda system, size: ti.InverseEnKF(system, members=size),
    "InverseEnKF assuming": lambda system, size: ti.InverseEnKF(system, ti.EKF(system), size),
    "InversePF": lambda system, size: ti.InversePF(system, particles=size),
    "InverseGPF": lambda system, size: ti.InverseGPF(system, particles=size),
    "InverseGSPF": lambda system, size: ti.InverseGSPF(system, particles=size),
}


def linear(seed, states=None, observed=None, process=1.0, noise=1.0, prior=1.0, radius=None):
    rng = np.random.default_rng(seed)
    n, m = states or rng.integers(1, 5), observed or rng.integers(1, 3)
    unit, f = 10 ** rng.uniform(-3, 3), (radius or rng.uniform(0.5, 0.95)) * np.linalg.qr(rng.normal(size=(n, n)))[0]
    h, g = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in rng.normal(size=(2, m, n)))
    q, r = (size * unit * rng.uniform(0.5, 2) for size in (process, noise))
    start = ti.Gaussian(np.zeros(n), prior * unit)
    return ti.System(f, h, g, process_noise=q, sensor_noise=r, action_noise=r, prior=start)


def pendulum():
    def swing(x):
        return torch.stack([x[..., 0] + 0.3 * x[..., 1], 0.8 * x[..., 1] - 0.3 * x[..., 0].sin()], -1)

    def sense(x):
        return x[..., :1] + x[..., :1].sin() / 2

    noises = {"process_noise": 0.1, "sensor_noise": 0.3, "action_noise": 0.3}
    return ti.System(swing, sense, sense, **noises, prior=ti.Gaussian([0.5, 0.0], 0.3))


ORDINARY = {f"random {seed}": lambda seed=seed: linear(seed) for seed in range(4)} | {"pendulum": pendulum}
HARD = {
    "precise sensor": lambda: linear(4, 3, 2, noise=1e-4),
    "wide prior": lambda: linear(5, 3, 2, prior=1e6),
    "no process noise": lambda: linear(6, 3, 2, process=0.0, radius=1.0),
    "little process noise": lambda: linear(7, 3, 1, process=0.01, radius=1.0),
    "many sensors": lambda: linear(8, 8, 12),
}


def warnings_of(module, *sequences, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ti.CollapseWarning)
        out = module(*sequences, generator=seeded(), **options)
    return out, [str(warning.message) for warning in caught if warning.category is ti.CollapseWarning]


def ratios(model, name):
    """For each size, the ratio and whether the filter warned."""
    system = (ORDINARY | HARD)[model]()
    data, found = ti.simulate(system, ti.EKF(system), RUNS, STEPS, seed=0), {}
    sequences, truth = ((data.x, data.a), data.xhat) if name.startswith("Inverse") else ((data.y,), data.x)
    for size in SIZES:
        out, said = warnings_of(FILTERS[name](system, size), *sequences)
        assert len(said) <= 1
        error, variance = (part.double().square().sum((0, 2)) for part in (out.mean - truth, out.std))
        found[size] = float((error / variance).mean()), bool(said)
    return found


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("model", [pytest.param(m, marks=[pytest.mark.slow] * (m != "random 0")) for m in ORDINARY])
def test_on_ordinary_models_enough_samples_are_honest_and_silent(model, name):
    found = ratios(model, name)
    assert all(warned or ratio < SILENT_LIMIT for ratio, warned in found.values()), found
    ratio, warned = found[SIZES[-1]]
    assert not warned
    assert ratio < 1 + 3 * NOISE
    assert ratio > 1 - 3 * NOISE or name == "InverseEnKF"  # The thesis's form is known to claim too much spread.


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("model", [pytest.param(m, marks=[pytest.mark.slow] * (m != "wide prior")) for m in HARD])
def test_on_hard_models_a_filter_is_honest_or_warns(model, name):
    found = ratios(model, name)
    assert all(warned or ratio < SILENT_LIMIT for ratio, warned in found.values()), found


@pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")
@pytest.mark.parametrize("members", [5, 8, 20])
@pytest.mark.parametrize("deterministic", [False, True])
def test_one_update_keeps_the_variance_that_sampling_theory_gives(members, deterministic):
    """With the exact gain, a sample variance s becomes s / (s + 1) on average, and s is a scaled chi-square."""
    out = ti.EnKF(random_walk(process_noise=0.0), members, deterministic=deterministic)(torch.zeros(20_000, 1, 1))
    s = np.random.default_rng(0).chisquare(members - 1, 10**6) / (members - 1)
    assert float(out.cov.mean()) == pytest.approx(np.mean(s / (s + 1)), abs=4 * float(out.cov.std()) / 20_000**0.5)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("runs", [1, 6])
def test_gaps_and_padding_raise_no_alarm(name, runs):
    system = random_walk(f=[[0.8]])
    data = ti.simulate(system, ti.KF(system), runs, 60, seed=0)
    observations = (data.a if name.startswith("Inverse") else data.y).clone()
    observations[:, ::3] = torch.nan
    sequences = (data.x, observations) if name.startswith("Inverse") else (observations,)
    assert not warnings_of(FILTERS[name](system, 100), *sequences, lengths=[60, 1, 5, 30, 60, 59][:runs])[1]


def test_rare_observations_do_not_hide_a_collapse():
    y = torch.full((1, 200, 1), torch.nan)
    y[:, ::15] = 0.0
    assert "weights rest on" in warnings_of(ti.PF(random_walk(sensor_noise=1e-6)), y)[1][0]


def test_a_constant_among_the_states_dies_out_aloud_and_the_remedy_is_silent():
    f, prior = [[0.5, 1.0], [0.0, 1.0]], ti.Gaussian([0.0, 0.0], 1.0)
    system = ti.System(f, [[1.0, 0.0]], process_noise=[1.0, 0.0], sensor_noise=1.0, prior=prior)
    y = ti.simulate(system, ti.KF(system), 8, 150, seed=0).y
    out, said = warnings_of(ti.PF(system), y)
    assert out.std[:, -1, 1].median() < 0.1 * ti.KF(system)(y).std[0, -1, 1]
    assert "Regularised" in said[0]
    assert not warnings_of(ti.PF(system, resampler=ti.resampling.Regularised()), y)[1]


def test_a_lost_run_is_named_and_outliers_do_not_alarm_a_robust_filter():
    system = random_walk(process_noise=1e-3)
    y = ti.simulate(system, ti.KF(system), 3, 60, seed=0).y
    jumped, spiked = y.clone(), y.clone()
    jumped[1, 30:] += 20
    spiked[:, 4::5] += 100
    assert "in 1 of 3 runs (1)" in warnings_of(ti.EnKF(system), jumped)[1][0]
    assert not warnings_of(ti.EnKF(system, correntropy=ti.Correntropy(5.0)), spiked)[1]


def test_fitting_is_not_interrupted_and_the_check_draws_nothing():
    module, y = ti.PF(random_walk(process_noise=torch.nn.Parameter(torch.tensor(1e-4))), 20), torch.zeros(2, 30, 1)
    assert not warnings_of(module, y)[1]
    state = torch.get_rng_state()
    with torch.no_grad():
        assert "renews" in warnings_of(module, y)[1][0]
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("cls", [ti.EnKF, ti.PF])
def test_float32_moments_far_from_the_origin(cls):
    system = random_walk(prior=ti.Gaussian([1e6], 1.0))
    y = ti.simulate(system, ti.KF(system), 4, 10, seed=0).y.float()
    exact, out = ti.KF(system)(y), cls(system.float(), 20_000)(y)
    assert (out.mean - exact.mean).square().mean().sqrt() < 4 / 16  # four of float32's spacings there, for long sums
    assert (out.cov / exact.cov).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("variance", [1e4, 1e8, 1e12])
def test_a_float32_ensemble_after_a_wide_prior(variance):
    system = random_walk(prior=ti.Gaussian([0.0], variance)).float()
    out = ti.EnKF(system, 2000)(torch.full((20, 1, 1), 3.0))
    assert (out.mean - 3).square().mean().sqrt() < 0.1
    assert out.cov.mean() == pytest.approx(1, abs=0.03)
