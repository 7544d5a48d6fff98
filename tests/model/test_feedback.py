import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, random_walk, seeded
from loops import BELIEVED, START, START_COV, TRUE, E, G, adaptive_radar, linear_loop
from torchinv.model.simulation import simulate_attackers


def test_simulation_follows_a_loop_in_numpy():
    """Without real noise, the runs are determined. The attacker's model is wrong, so that it has errors to correct."""
    silent = dict.fromkeys(["process", "sensor", "action"], 0.0)
    system, own = linear_loop(varying=True, actual_noise=silent, initial=[2.0, 0.0, -1.0]), BELIEVED
    u, dt = np.linspace(1, 2, 8), np.linspace(0.5, 1.2, 8)
    data = ti.simulate(system, ti.KF(linear_loop(own, True)), 1, 8, u=u[None, :, None], dt=dt)
    x, xhat, cov = np.array([2.0, 0.0, -1.0]), START, START_COV * np.eye(3)
    command = G @ xhat / (1 + cov[0, 0]) + u[0]
    for k in range(8):
        x = TRUE.F @ x + dt[k] * TRUE.B @ command + 0.3
        y, sight = u[k] * TRUE.H @ x + TRUE.D @ command - 0.2, u[k] * own.H
        xhat, cov = own.F @ xhat + dt[k] * own.B @ command + 0.3, own.F @ cov @ own.F.T + own.Q
        gain = cov @ sight.T @ np.linalg.inv(sight @ cov @ sight.T + own.R)
        xhat, cov = xhat + gain @ (y - sight @ xhat + 0.2), cov - gain @ sight @ cov
        command = G @ xhat / (1 + cov[0, 0]) + 0.1 * dt[: k + 1].sum() + u[k]
        for simulated, expected in ((data.x, x), (data.y, y), (data.xhat, xhat), (data.a, command)):
            assert_close(simulated[0, k], expected)


def test_the_command_is_noiseless_and_each_attacker_meets_the_same_noises():
    system = linear_loop()
    attackers = [ti.KF(system), ti.EnKF(linear_loop(BELIEVED), 10)]
    noises = []
    for data, _ in simulate_attackers(system, attackers, 1000, 6, seed=0):
        x, y, commands = data.x.numpy(), data.y.numpy(), data.xhat.numpy() @ G.T + 0.1
        process = x[:, 1:] - x[:, :-1] @ TRUE.F.T - commands[:, :-1] @ TRUE.B.T - 0.3
        sensor = y[:, 1:] - x[:, 1:] @ TRUE.H.T - commands[:, :-1] @ TRUE.D.T + 0.2
        noises.append(np.concatenate([process, sensor, (data.a.numpy() - commands)[:, 1:]], -1).reshape(-1, 7))
    assert_close(noises[0], noises[1])
    assert_close(np.cov(noises[0].T), torch.block_diag(*map(torch.tensor, (TRUE.Q, TRUE.R, E))), 0.07)


def test_a_radar_sets_its_own_noise():
    system = adaptive_radar()
    system.initial_estimate = None
    data = ti.simulate(system, ti.KF(system), 1000, 5, seed=0)
    out = ti.KF(system)(data.y)
    assert_close(out.mean, data.xhat)
    command = 0.5 * (out.cov[..., 0, 0] / out.cov[..., 1, 1]).log() + out.mean[..., 1].tanh()
    variances = torch.stack([-command, command], -1).exp()[:, :-1]
    assert_close(((data.y - data.x)[:, 1:].square() / variances).mean((0, 1)), 1.0, 0.08)
    assert_close(((out.mean - data.x) / out.std).square().mean((0, 1)), 1.0, 0.1)


@pytest.mark.parametrize(
    "name",
    ["EKF", "UKF", "GSEKF", "EnKF", "PF"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("SOEKF", "DEKF", "CKF", "QKF", "CQKF", "GPF", "GSPF")],
)
def test_a_forward_filter_uses_its_own_command(name):
    system = linear_loop()
    data = ti.simulate(system, ti.KF(system), 2, 5, seed=0)
    options = {"GSEKF": [1], "EnKF": [3000], "PF": [3000], "GPF": [3000], "GSPF": [2, 3000]}.get(name, [])
    module = ti.GSPF(system, *options, spread=0.01) if name == "GSPF" else getattr(ti, name)(system, *options)
    out, exact = module(data.y, generator=seeded()), ti.KF(system)(data.y)
    assert_close(exact.mean, data.xhat)
    assert_close(out.mean, data.xhat, 0.25 if 3000 in options else 1e-8)


def test_online_steps_of_a_forward_filter():
    system = linear_loop(varying=True)
    u = 1 + torch.rand(1, 3, 1).double()
    data, tracker = ti.simulate(system, ti.KF(system), 1, 3, seed=0, u=u), ti.KF(system)
    belief = tracker.init()
    with pytest.raises(ti.InputError, match="last_u"):
        tracker.step(belief, data.y[0, 0], ti.Step(1, u=u[0, 0]))
    for row in range(3):
        belief = tracker.step(belief, y=data.y[0, row], at=ti.Step(row + 1, u=u[0, row], last_u=u[0, max(row - 1, 0)]))
    assert_close(belief.mean, data.xhat[0, -1])


def test_a_command_can_switch_the_sensor_off():
    system = random_walk(sensor_noise=lambda command: torch.where(command > 0, torch.inf, 1.0)[..., None])
    out = ti.KF(system)(torch.tensor([[[3.0], [50.0]]]))
    assert_close(out.mean, 2.0)
    assert_close(out.log_likelihood, -0.5 * (np.log(2 * np.pi * 3) + 3))


def test_a_constant_or_a_default_called_command_keeps_its_meaning():
    y, expected = torch.randn(2, 4, 1), random_walk(f=lambda x: x + 2.0)
    for system in (
        random_walk(f=lambda x, command: x + command, constants={"command": 2.0}),
        random_walk(f=lambda x, command=2.0: x + command),
        random_walk(f=lambda x, command=None: x + (command or 2.0)),
        random_walk(f=lambda command: command + 2.0),
    ):
        assert not system.closed_loop
        assert_same(ti.InverseEKF(system)(y, y), ti.InverseEKF(expected)(y, y))


def test_pursuit_shows_no_action_and_scores_the_cursor_alone():
    system = ti.systems.Pursuit(gain=0.0).double()
    data = ti.simulate(system, ti.KF(system), 2, 6, seed=0)
    assert data.a.isnan().all()
    steps = torch.distributions.Normal(0.0, 0.5).log_prob(data.x[..., 1].diff()).sum(1)
    for inverse in (ti.InverseKF(system), ti.InversePF(system)):
        assert_close(inverse(data.x, data.a).log_likelihood, steps, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": None, "action_noise": None}, "Give the system a g"),
        ({"g": lambda xhat, command: xhat}, "cannot ask for command"),
        ({"g": lambda xhat, dt: xhat * dt}, "cannot ask for command or dt"),
        ({"g": lambda xhat: xhat[..., 7]}, "g failed"),
        ({"initial_estimate": lambda y: y}, "Give a distribution"),
        ({"exogenous": [1]}, "it moves some"),
        ({"exogenous": [3]}, "from 0 to 2"),
        ({"f": TRUE.F, "h": TRUE.H, "action_noise": None}, "both g and action_noise"),
    ],
)
def test_a_loop_that_makes_no_sense_is_refused(change, message):
    with pytest.raises(ti.InputError, match=message):
        linear_loop(**change)
