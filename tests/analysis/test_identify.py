"""identify against the exact posterior, which comes from the joint Gaussian of a run's actions."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import multivariate_normal

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.analysis.evidence import Evidence
from torchinv.analysis.odds import weighed

DECAY, ACTION_NOISE, BELIEVED = 0.9, 0.1, (0.2, 1.0, 5.0)


def model(sensor_noise=1.0, **overrides):
    return random_walk(**{"f": [[DECAY]], "sensor_noise": sensor_noise, "action_noise": ACTION_NOISE} | overrides)


SYSTEM = model()
KFS = {f"r={noise}": ti.KF(model(noise)) for noise in BELIEVED}


def identified(*arguments, **options):
    """The result, and all its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = ti.identify(*arguments, **options)
    assert all(str(one.message) in found.notes for one in caught)
    return found, " ".join(str(one.message) for one in caught)


def conditioned(believed, x, a):
    """Given the seen actions of one run: their log-density, and the mean and variance of the last xhat."""
    variance, mean, load, means, loads = 1.0, 0.0, np.eye(len(x) + 1)[0], [], []
    for row, state in enumerate(x):
        predicted = DECAY**2 * variance + 1
        gain = predicted / (predicted + believed)
        variance, kept = (1 - gain) * predicted, (1 - gain) * DECAY
        mean, load = kept * mean + gain * state, kept * load + gain * np.eye(len(x) + 1)[row + 1]
        means.append(mean)
        loads.append(load)
    seen = ~np.isnan(a)
    expected, loads = np.array(means)[seen], np.array(loads)[seen]
    cov, cross = loads @ loads.T + ACTION_NOISE * np.eye(seen.sum()), loads @ load
    slope = np.linalg.solve(cov, cross)
    log_density = multivariate_normal(expected, cov).logpdf(a[seen])
    return log_density, mean + slope @ (a[seen] - expected), load @ load - slope @ cross


def test_on_a_linear_system_it_is_the_exact_posterior_with_gaps_and_ragged_numpy_runs():
    data, lengths, prior = ti.simulate(SYSTEM, KFS["r=1.0"], 3, 8, seed=0), [8, 5, 2], np.array([0.5, 0.2, 0.3])
    x, a = data.x.numpy(), data.a.numpy()
    a[0, 3] = a[1, 1] = x[2, 2:] = np.nan
    found, _ = identified(SYSTEM, KFS, x, a, lengths=lengths, prior=dict(reversed([*zip(KFS, prior, strict=True)])))
    assert found.names == list(KFS)
    totals = []
    for run, length in enumerate(lengths):
        for row in range(8):
            end = min(row + 1, length)
            logs, means, variances = np.array([conditioned(r, x[run, :end, 0], a[run, :end, 0]) for r in BELIEVED]).T
            chances = softmax(logs + np.log(prior))
            assert_close(found.probability[run, row], chances)
            assert_close(found.estimate.mean[run, row], chances @ means)
            assert_close(found.estimate.cov[run, row], chances @ (variances + (means - chances @ means) ** 2))
        totals.append(logs)
    assert_close(found.log_likelihood, np.array(totals))
    assert_close(found.overall, softmax(np.sum(totals, 0) + np.log(prior)))


def test_sampled_likelihoods_converge_to_the_exact_ones_and_follow_the_seed():
    data = ti.simulate(SYSTEM, KFS["r=1.0"], 2, 6, seed=0)
    sampled = {name: ti.InversePF(SYSTEM, kf, 2000) for name, kf in KFS.items()}
    state = torch.get_rng_state()
    found, _ = identified(SYSTEM, sampled, data.x, data.a, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert_close(found.probability, identified(SYSTEM, KFS, data.x, data.a)[0].probability, atol=0.05)
    assert torch.equal(
        found.probability, identified(SYSTEM, sampled, data.x, data.a, generator=seeded(1))[0].probability
    )


def test_a_clear_answer_has_no_warning_and_prints():
    data = ti.simulate(SYSTEM, KFS["r=5.0"], 20, 15, seed=0)
    found, said = identified(SYSTEM, KFS, data.x, data.a)
    assert (found.best, found.fits, found.tied, said) == ("r=5.0", True, [], "")
    assert "InverseKF (exact)" in str(found)
    assert "most probable candidate is r=5.0" in str(found)


@pytest.mark.parametrize("kinds", [(ti.KF, ti.EKF, ti.UKF), (ti.KF, ti.InverseKF), (ti.EnKF, ti.EnKF)])
def test_equal_filters_cannot_be_told_apart(kinds):
    system = model(action_noise=1.0)
    data = ti.simulate(system, ti.KF(system), 2, 6, seed=0)
    found, said = identified(system, [kind(system) for kind in kinds], data.x, data.a)
    assert_close(found.probability, 1 / len(kinds))
    assert sorted(found.tied) == sorted(found.names)
    assert "cannot be told apart" in said
    assert "approximation" not in str(found)


@pytest.mark.slow
def test_the_bias_of_a_small_cloud_does_not_hand_the_win_to_the_exact_filter():
    data = ti.simulate(SYSTEM, KFS["r=1.0"], 300, 30, seed=0)
    same = {"exact": KFS["r=1.0"], "sampled": ti.InversePF(SYSTEM, KFS["r=1.0"], 25)}
    found, said = identified(SYSTEM, same, data.x, data.a)
    assert "within the Monte Carlo error" in said
    assert found.overall.min() > 0.01


@pytest.mark.parametrize(
    ("truth", "sign"),
    [({"action_noise": 9.0}, "larger"), ({"sensor_noise": 0.01, "action_noise": 1e-3}, "smaller")],
)
def test_it_says_when_none_fits(truth, sign):
    data = ti.simulate(model(**truth), KFS["r=0.2"], 10, 12, seed=0)
    found, said = identified(SYSTEM, KFS, data.x, data.a)
    assert found.fits is False
    assert f"None of the candidates fits: the best one's errors are {sign}" in said


def test_runs_of_two_attackers_are_pointed_out():
    first, second = (ti.simulate(SYSTEM, ti.KF(model(noise)), 2, 40, seed=0) for noise in (0.01, 100.0))
    candidates = {"quick": ti.KF(model(0.01)), "slow": ti.KF(model(100.0))}
    found, said = identified(SYSTEM, candidates, torch.cat([first.x, second.x]), torch.cat([first.a, second.a]))
    assert "The runs disagree, with 2 of quick and 2 of slow" in said
    assert found.fits


def test_a_collapsed_cloud_and_unlike_approximations_are_pointed_out():
    system = model(action_noise=1e-7)
    data = ti.simulate(system, ti.KF(system), 2, 10, seed=0)
    candidates = {"few": ti.InversePF(system, particles=5), "rough": ti.InverseEnKF(system)}
    found, said = identified(system, candidates, data.x, data.a)
    assert "collapsed cloud" in said
    assert "differ in kind" in said
    assert found.collapsed[:, 0].min() > 0.5


def test_one_collapsed_run_does_not_swamp_the_others():
    def evidence(rows):
        return Evidence(rows, torch.zeros(*rows.shape, 4).double(), rows < -100, None, None)

    right, wrong = torch.full((2, 20, 50), -1.0).double()
    wrong -= 0.04
    right[0, 10:] = -1e6
    assert weighed([evidence(right), evidence(wrong)]).overall.probability(torch.ones(2))[0] > 0.999


def test_the_average_of_angles_goes_the_short_way_round():
    def compass(start):
        angles = {"angles": [0], "sensor_angles": [0], "action_angles": [0]}
        return random_walk(process_noise=1e-4, action_noise=9.0, prior=ti.Gaussian([start], 1e-4), **angles)

    both = [ti.InverseEKF(compass(start)) for start in (3.1, -3.1)]
    x = torch.full((1, 2, 1), math.pi).double()
    out = identified(compass(3.1), both, x, x)[0].estimate
    assert_close(out.mean.abs(), math.pi, atol=1e-3)
    assert_close(out.std, math.hypot(math.pi - 3.1, 0.01), atol=1e-3)


def test_a_model_that_is_linear_only_near_its_prior_is_not_taken_for_exact():
    system = model(g=lambda x: x.clamp(-20, 20), action_noise=1.0)
    x = torch.full((1, 3, 1), 25.0).double()
    assert "exact" not in identified(system, [ti.KF(system)], x, x - 5, particles=40)[0].methods[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"candidates": {}}, "must name filters"),
        ({"candidates": {"ekf": ti.EKF}}, "candidate 'ekf' must be a forward filter"),
        ({"candidates": [ti.InverseKF(ti.systems.Linear3())]}, "states, actions, dtype"),
        ({"prior": [1, 1]}, "3 probabilities"),
        ({"prior": [1, -1, 1]}, "3 probabilities"),
        ({"prior": {"ekf": 1}}, "exactly the candidates"),
        ({"a": np.full((1, 4, 1), np.nan)}, "Every action is missing"),
        ({"x": np.zeros((4, 1))}, r"pass x\[None\]"),
        ({"particles": 2}, "particles must be"),
        ({"generator": 3}, "generator must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"candidates": KFS, "x": np.zeros((1, 4, 1)), "a": np.zeros((1, 4, 1))}
    with pytest.raises(ti.InputError, match=message):
        ti.identify(SYSTEM, **given | changes)


@pytest.mark.slow
def test_on_growth_it_picks_the_right_filter_in_single_runs():
    system = ti.systems.Growth()
    candidates = [ti.EKF(system), ti.UKF(system), ti.EnKF(system, 25), ti.PF(system, 25)]
    runs = [ti.simulate(system, attacker, 30, 50, seed=seed) for seed, attacker in enumerate(candidates)]
    found, _ = identified(system, candidates, *(torch.cat([getattr(one, name) for one in runs]) for name in "xa"))
    assert (found.probability[:, -1].argmax(-1) == torch.arange(4).repeat_interleave(30)).float().mean() >= 0.92
    assert found.fits


@pytest.mark.slow
def test_precise_actions_on_a_radar_get_another_inverse_filter():
    system = ti.systems.CoordinatedTurn(action_noise=[1.0, 1e-7]).double()
    candidates = {"ekf": ti.EKF(system), "pf": ti.PF(system, 50)}
    data = ti.simulate(system, candidates["pf"], 2, 20, seed=0)
    found, _ = identified(system, candidates, data.x, data.a)
    assert found.methods == ["InverseEnKF"] * 2
    assert (found.probability[:, -1].argmax(-1) == 1).all()
    assert found.overall[1] > 0.99


def test_errors_to_one_side_are_a_misfit():
    system = model(action_noise=4.0)
    data = ti.simulate(system, ti.KF(system), runs=20, steps=30, seed=0)
    assert identified(system, [ti.KF(system)], data.x, data.a)[0].fits
    found, said = identified(system, [ti.KF(system)], data.x, data.a + 0.6)
    assert found.fits is False
    assert "lie to one side" in said


@pytest.mark.parametrize(("variance", "is_covered"), [(1.0, False), (25.0, True)])
def test_a_start_that_inverse_prior_does_not_cover_is_named(variance, is_covered):
    system = model(inverse_prior=ti.Gaussian([0.0], variance))
    far = ti.KF(system, prior=ti.Gaussian([5.0], 1.0))
    data = ti.simulate(system, far, runs=2, steps=10, seed=0)
    _, said = identified(system, {"far": far, "usual": ti.KF(system)}, data.x, data.a)
    assert ("The prior of far" not in said) == is_covered
    assert "The prior of usual" not in said
