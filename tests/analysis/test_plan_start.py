import warnings

import numpy as np
import pytest
import torch

import torchinv as ti
from planning_cases import CART, Linear, decoy, distance, squared

pytestmark = pytest.mark.filterwarnings("error::torchinv.ConvergenceWarning")

X = np.array([1.0, -1.0])


def followed(inverse, steps=3):
    live = ti.Online(inverse, generator=torch.Generator().manual_seed(0))
    for k in range(steps):
        now = live.update(X * k / 2, np.array([k + 1.0]))
    return live, now


def from_here(system, attacker=None, **start):
    options = {"x": X, "samples": 256} | start
    return ti.plan(system, attacker or ti.KF(system), squared(decoy), 2, CART.through, 0.05, **options)


INVERSES = {
    "kf": ti.InverseKF,
    "pf": lambda system: ti.InversePF(system, ti.KF(system)),
    "enkf": lambda system: ti.InverseEnKF(system, ti.KF(system)),
    "ukf": ti.InverseUKF,
    "bank of kfs": lambda system: ti.InverseGSEKF(system, ti.EKF(system)),
    "bank of pfs": lambda system: ti.InverseGSPF(system, particles=30),
    "thesis enkf": ti.InverseEnKF,
    "other attacker": lambda system: ti.InversePF(system, ti.EnKF(system, 20)),
}


@pytest.mark.parametrize(
    "name", [name if i < 2 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(INVERSES)]
)
def test_plan_starts_from_the_inverse_filters_belief(name):
    system = CART.system()
    live, now = followed(INVERSES[name](system))
    best = CART.best(decoy, 2, 0.05, x=X, xhat=now.mean, k=3)
    assert distance(from_here(system, start=live), best) < 0.02
    assert np.linalg.norm(CART.best(decoy, 2, 0.05, x=X, xhat=X, k=3) - best) > 0.1 * np.linalg.norm(best)


def test_samples_carry_the_defenders_doubt():
    system = CART.system(action_noise=50.0)
    live, now = followed(ti.InverseKF(system), 1)
    plan = from_here(system, start=live, samples=4000)
    gain = list(CART.gains(2))[1][0]
    kept = (np.eye(2) - gain @ CART.h) @ CART.f
    expected = kept @ now.cov @ kept.T + gain @ gain.T * (CART.q + CART.r)
    np.testing.assert_allclose(plan.xhat[:, 0].T.cov(), expected, rtol=0.1)


def test_plain_start_knows_the_step_and_the_attackers_spread():
    f, model = torch.tensor(CART.f), Linear(p=100.0)
    noises = {"process_noise": 0.1, "sensor_noise": 1.0, "prior": ti.Gaussian([0.0, 0.0], 100.0)}
    system = ti.System(lambda x, k: x @ f.T.to(x) + k / 4, CART.h, **noises)
    plan = from_here(system, ti.UKF(system), xhat=[3.0, 0.5], k=6, samples=8)
    assert distance(plan, model.best(decoy, 2, 0.05, x=X, xhat=np.array([3.0, 0.5]), k=6, drift=lambda k: k / 4)) < 1e-4


def test_belief_of_a_batch_of_one_and_a_warm_start():
    system = CART.system()
    inverse = ti.InverseKF(system)
    belief = inverse.step(inverse.init(1), X[None], [[2.0]], ti.Step(1))
    plan = from_here(system, start=(inverse, belief), k=1, guess=[[40.0]], samples=8)
    assert distance(plan, CART.best(decoy, 2, 0.05, x=X, xhat=inverse.estimate(belief).mean[0].numpy(), k=1)) < 1e-4


def test_clock_of_a_live_track_carries_on():
    noises = {"process_noise": 0.0, "sensor_noise": 1.0, "action_noise": 1.0, "prior": ti.Gaussian([0.0], 1.0)}
    system = ti.System(lambda x, t, dt, last_u: 0 * x + t + dt + last_u, [[1.0]], [[1.0]], input_dim=1, **noises)
    live = ti.Online(ti.InverseEKF(system))
    live.update([0.0], [0.0], dt=2.5, u=[100.0])
    options = {"start": live, "x": [0.0], "u": [[200.0], [0.0]], "dt": [1.0, 3.0], "samples": 2}
    plan = ti.plan(system, ti.UKF(system), lambda x, xhat: 0 * x.sum((1, 2)), 2, effort=1.0, **options)
    assert plan.x[0, :, 0].tolist() == [103.5, 206.5]
    with pytest.raises(ti.InputError, match="time so far"):
        ti.plan(system, ti.UKF(system), squared(decoy), 2, **options | {"k": 1})


@pytest.mark.slow
def test_moves_that_would_pass_for_commands_are_pointed_out():
    system = ti.systems.Pursuit()
    options = {"start": ti.Online(ti.InverseKF(system)), "x": [0.0, 0.0], "effort": 1.0, "samples": 4}
    with warnings.catch_warnings(action="error"):
        ti.plan(system, ti.KF(system), squared(decoy), 1, [[1.0], [0.0]], **options)
    with pytest.warns(ti.AccuracyWarning, match="for commands"):
        ti.plan(system, ti.KF(system), squared(decoy), 1, [[0.0], [1.0]], **options)


def test_unclear_starts_are_refused():
    system = CART.system()
    inverse = ti.InverseKF(system)
    for options, message in [
        ({"start": (inverse, inverse.init())}, "Give k"),
        ({"start": (inverse, inverse.init(3)), "k": 0}, "one track"),
        ({"start": ti.Online(ti.KF(system))}, "inverse filter"),
        ({"start": inverse.init(), "k": 0}, "inverse filter"),
        ({"start": ti.Online(inverse), "x": None}, "true state"),
        ({"x": np.ones((3, 2))}, "one track"),
        ({"k": 4}, "start or xhat"),
    ]:
        with pytest.raises(ti.InputError, match=message):
            from_here(system, **options)


@pytest.mark.slow
def test_planning_again_from_the_belief_beats_the_fixed_plan_and_the_naive_guess():
    prior, runs, steps = ti.Gaussian([0.0], 4.0), 20, 4
    noises = {"process_noise": 1.0, "sensor_noise": 16.0, "action_noise": 0.1}
    system = ti.System([[1.0]], [[1.0]], [[1.0]], prior=prior, initial=[0.0], initial_estimate=prior, **noises).double()
    attacker, cost = ti.KF(system), squared(lambda x, xhat: xhat - 3)
    fixed = ti.plan(system, attacker, cost, steps, effort=0.01).moves

    def played(seed, policy):
        moves, live = fixed.clone(), ti.Online(ti.InverseKF(system))
        for k in range(1, 1 if policy == "fixed" else steps):
            past = ti.simulate(system, attacker, 1, seed=seed, moves=moves)
            x = past.x[0, k - 1]
            live.update(x, past.a[0, k - 1])
            known = {"start": live, "x": x, "xhat": x if policy == "naive" else None, "guess": moves[k:]}
            moves[k:] = ti.plan(system, attacker, cost, steps - k, effort=0.01, samples=4, **known).moves
        data = ti.simulate(system, attacker, 1, seed=seed, moves=moves)
        return float(cost(data.x, data.xhat)) + 0.01 * float(moves.square().sum())

    totals = {policy: np.array([played(run, policy) for run in range(runs)]) for policy in ("belief", "fixed", "naive")}
    for rival in ("fixed", "naive"):
        saved = totals[rival] - totals["belief"]
        assert saved.mean() > 2 * saved.std(ddof=1) / runs**0.5


def walk(sensor_noise=16.0):
    noises = {"process_noise": lambda dt: 0.1 * dt[..., None], "sensor_noise": sensor_noise, "action_noise": 0.1}
    return ti.System([[1.0]], [[1.0]], [[1.0]], **noises, prior=ti.Gaussian([0.0], 4.0)).double()


def move_to_three(gaps, noise=16.0):
    """The move that takes the walk's KF from 0 to 3 in the last of these steps."""
    variance = 4.0
    for gap in gaps:
        gain = (variance + 0.1 * gap) / (variance + 0.1 * gap + noise)
        variance = gain * noise
    return 3 / gain


def one_move(attacker, **start):
    return float(
        ti.plan(walk(), attacker, lambda x, xhat: (xhat[:, 0, 0] - 3) ** 2, 1, x=[0.0], samples=16, **start).moves
    )


def test_the_past_steps_are_not_as_long_as_the_planned_ones():
    tracker = ti.KF(walk())
    move = one_move(tracker, xhat=[0.0], k=ti.Step(20, t=40.0), dt=0.05)
    assert move == pytest.approx(move_to_three([2.0] * 20 + [0.05]), rel=1e-3)
    with pytest.warns(ti.AccuracyWarning, match="own length"):
        move = one_move(tracker, xhat=[0.0], k=20, dt=0.05)
    assert move == pytest.approx(move_to_three([1.0] * 20 + [0.05]), rel=1e-3)


@pytest.mark.parametrize("assumed_noise", [400.0, 16.0])
def test_the_spread_is_the_attackers_own_whatever_the_inverse_filter_assumes(assumed_noise):
    live = ti.Online(ti.InverseKF(walk(), ti.KF(walk(assumed_noise))))
    for _ in range(10):
        live.update([0.0], [0.0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        move = one_move(ti.KF(walk(400.0)), start=live)
    assert move == pytest.approx(move_to_three([1.0] * 11, 400.0), rel=1e-3)
    assert any("assumed=attacker" in str(one.message) for one in caught) == (assumed_noise != 400.0)
