"""A learned noise forgets its first guess, however wrong."""

import math

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.metrics import rmse

RUNS, STEPS = 12, 300
FACTORS = torch.tensor([1e-3, 1.0, 1e3, 1e6], dtype=torch.float64)
TWO = {"g": [[1.0, 0.0]], "prior": ti.Gaussian([0.0, 0.0], 1.0)}
SYSTEMS = {
    "mean-reverting": lambda: random_walk(f=[[0.8]]),
    "slow walk": lambda: random_walk(process_noise=0.01),
    "velocity": lambda: random_walk(f=[[1.0, 1.0], [0.0, 1.0]], h=[[1.0, 0.0]], process_noise=[0.05, 0.1], **TWO),
}


@torch.no_grad()
def late_means_and_model(module, y, part="transition"):
    """All of FACTORS times the first guess in one batch, whose first axis they are."""
    generator, y, means = seeded(), y.expand(len(FACTORS), *y.shape), []
    belief = module.init(y.shape[:2], generator)
    learned = getattr(belief, part)
    belief = belief._replace(**{part: learned._replace(noise_cov=learned.noise_cov * FACTORS.view(-1, 1, 1, 1))})
    for k, row in enumerate(y.unbind(2), 1):
        belief = module.step(belief, row, ti.Step(k, generator=generator))
        means.append(module.estimate(belief).mean)
    return torch.stack(means[STEPS // 2 :], 2), module.model(belief, means[-1], ti.Step(1))


def assert_like_the_kf(means, data, ratio):
    truth = data.x[:, STEPS // 2 :]
    for mean in means:
        assert rmse(mean, truth) < ratio * rmse(data.xhat[:, STEPS // 2 :], truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("make", [ti.RKHSEKF, ti.RKHSUKF, ti.RKHSEnKF])
def test_with_f_known_any_guess_at_q_soon_gives_the_kf(make, name):
    system = SYSTEMS[name]()
    data = ti.simulate(system, ti.KF(system), RUNS, STEPS, seed=0)
    means, model = late_means_and_model(make(system, known=["f", "h", "R"]), data.y)
    assert_like_the_kf(means, data, 1.1)
    true_q = system.dynamics.noise_cov(data.x[0, 0], ti.Step(1))[-1, -1]
    assert_close((model["Q"][..., -1, -1] / true_q).log().median(1).values, 0.0, atol=math.log(2))


@pytest.mark.slow
def test_with_f_learned_too():
    system = random_walk(f=[[0.8]])
    data = ti.simulate(system, ti.KF(system), RUNS, STEPS, seed=0)
    means, model = late_means_and_model(ti.RKHSUKF(system, dictionary=ti.ALD(size=12)), data.y)
    assert_like_the_kf(means, data, 1.1)
    assert_close(model["Q"].log().median(1).values, 0.0, atol=math.log(2))


def test_any_guess_at_r_does_too():
    system = random_walk(f=[[0.8]], sensor_noise=3.0)
    data = ti.simulate(system, ti.KF(system), RUNS, STEPS, seed=0)
    means, model = late_means_and_model(ti.RKHSUKF(system, known=["f", "h", "Q"]), data.y, "observation")
    assert_like_the_kf(means, data, 1.05)
    assert_close(model["R"].median(1).values, 3.0, rtol=0.25)


@torch.no_grad()
def test_a_guess_a_million_times_too_small_is_not_stuck():
    system = random_walk(f=[[0.8]])
    data = ti.simulate(system, ti.KF(system), RUNS, STEPS, seed=0)
    out = ti.RKHSUKF(system, known=["f", "h", "R"], initial_process_noise=1e-6)(data.y)
    assert_like_the_kf([out.mean[:, STEPS // 2 :]], data, 1.05)


def test_the_score_is_the_derivative_of_the_kfs_log_likelihood():
    q = torch.nn.Parameter(torch.tensor([0.5, 2.0]))
    r = torch.nn.Parameter(torch.tensor([0.25]))
    system = random_walk(f=[[0.9, 0.5], [-0.25, 0.75]], h=[[1.0, 0.5]], process_noise=q, sensor_noise=r, **TWO)
    y = ti.simulate(system, ti.KF(system), 1, 6, seed=0).y
    last = ti.KF(system)(y).log_likelihood - ti.KF(system)(y[:, :-1]).log_likelihood
    expected = torch.cat(torch.autograd.grad(last.sum(), [q, r])) * torch.cat([q, r])

    module = ti.RKHSEKF(system, known=["f", "h"], initial_process_noise=[0.5, 2.0], initial_observation_noise=0.25)
    belief = start = module.init()
    for k, row in enumerate(y[0], 1):
        evidence = start.sensitivity.evidence  # holds the noises fixed, and keeps only the last step's score
        held = start._replace(state=belief.state, sensitivity=belief.sensitivity._replace(evidence=evidence))
        belief = module.step(held, row, ti.Step(k))
    assert_close(belief.sensitivity.evidence.score, expected)


@torch.no_grad()
def test_an_outlier_and_a_long_gap_do_no_lasting_harm():
    system = random_walk(f=[[0.8]])
    data = ti.simulate(system, ti.KF(system), RUNS, STEPS, seed=0)
    y = data.y.clone()
    y[:, 30], y[:, 60:100] = 100.0, torch.nan
    assert_like_the_kf([ti.RKHSUKF(system, known=["f", "h", "R"])(y).mean[:, STEPS // 2 :]], data, 1.15)


@pytest.mark.parametrize("known", [["f", "h"], ["h", "R"]], ids="".join)
@torch.no_grad()
def test_a_log_that_starts_at_rest_is_tracked_once_it_moves(known):
    system = random_walk(sensor_noise=0.01).float()
    data = ti.simulate(system, ti.KF(system), 4, 60, seed=0)
    y = torch.cat([torch.zeros(4, 150, 1), data.y], 1)
    out = ti.RKHSUKF(system, known=known, dictionary=ti.ALD(size=5))(y)
    error = rmse(out.mean[:, -30:], data.x[:, -30:])
    assert error < 0.3


@pytest.mark.parametrize("make", [ti.RKHSUKF, ti.RKHSEnKF])
@torch.no_grad()
def test_q_does_not_run_away_where_h_is_symmetric(make):
    system = ti.systems.Lorenz63().double()  # sees only a distance, which no slope around its origin explains
    y = ti.simulate(system, ti.UKF(system), 6, 100, seed=0).y
    rescaled, averaged = (
        make(system, dictionary=ti.ALD(size=12), rescale_noise=on)(y, generator=seeded()) for on in (True, False)
    )
    assert rescaled.log_likelihood.mean() > averaged.log_likelihood.mean() - 20


def test_with_a_function_and_both_noises_unknown_em_works_alone():
    system, y = random_walk(), torch.zeros(1, 12, 1)
    assert_close(*(ti.RKHSUKF(system, known=["h"], rescale_noise=on)(y).cov for on in (True, False)))
