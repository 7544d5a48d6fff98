"""Simulations along a given path, or with given moves."""

import math

import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded


@pytest.mark.parametrize("system", [ti.systems.Growth(), ti.systems.Pursuit()], ids=["open", "closed"])
def test_replaying_a_simulation_with_its_seed_repeats_it(system):
    attacker = ti.EKF(system)
    data = ti.simulate(system, attacker, 3, 6, seed=0)
    again, other = (ti.simulate(system, attacker, 3, seed=seed, x=data.x) for seed in (0, 1))
    assert again.y.equal(data.y)
    assert again.xhat.equal(data.xhat)
    assert other.x.equal(data.x)
    assert not other.y.equal(data.y)


def test_one_path_serves_all_runs_and_each_measures_it_anew():
    system, path = random_walk(sensor_noise=4.0), np.array([[10.0], [-20.0], [5.0]])
    data = ti.simulate(system, ti.KF(system), 4000, seed=0, x=path)
    assert_close(data.x, path, 0)
    assert_close(data.y.mean(0), path, 0.15)
    assert_close(data.y.std(0), 2.0, 0.1)
    assert_close(data.xhat, ti.KF(system)(data.y).mean)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_moves_add_after_f_and_the_attacker_does_not_know_them(batch):
    f, through = np.array([[0.9, 0.5], [0.0, 0.8]]), np.array([[0.5], [2.0]])
    system = random_walk(f=f, h=[[1.0, 0.0]], g=[[0.0, 1.0]], prior=ti.Gaussian([0.0, 1.0], 1.0))
    moves = torch.randn(*batch, 5, 1, generator=seeded()).double().numpy()
    free = ti.simulate(system, ti.KF(system), 3, 5, seed=0)
    data = ti.simulate(system, ti.KF(system), 3, seed=0, moves=moves, through=through)
    shift = np.zeros(2)
    for row in range(5):
        shift = shift @ f.T + moves[..., row, :] @ through.T
        assert_close(data.x[:, row] - free.x[:, row], shift)
    assert_close(data.xhat, ti.KF(system)(data.y).mean)


def test_moves_wrap_angles_and_can_be_complex():
    system = random_walk(process_noise=0.0, initial=[0.0], angles=[0])
    assert_close(ti.simulate(system, ti.EKF(system), 1, moves=[[2.0], [2.0]]).x.flatten(), [2, 4 - math.tau])
    system = ti.systems.Phasor().double()
    free = ti.simulate(system, ti.EKF(system), 2, 1, seed=0).as_complex()
    data = ti.simulate(system, ti.EKF(system), 2, seed=0, moves=[[0.1j]], through=[[0], [1j]]).as_complex()
    assert_close((data.x - free.x - torch.tensor([0, -0.1], dtype=torch.float64)).abs(), 0)


def test_a_redrawn_run_keeps_its_own_path():
    system, paths = random_walk(limit=2.0), torch.linspace(-1.5, 1.5, 40).double().view(40, 1, 1).expand(-1, 4, -1)
    with pytest.warns(ti.DivergenceWarning, match="Redrew"):
        data = ti.simulate(system, ti.KF(system), 40, seed=0, x=paths)
    assert data.x.equal(paths)


def test_an_attacker_that_a_jump_locks_out_is_pointed_out():
    system = random_walk(process_noise=1e-3)
    with pytest.warns(ti.AccuracyWarning, match="locked itself out"):
        ti.simulate(system, ti.KF(system, gate=0.99), 1, seed=0, x=[[0.0]] * 3 + [[100.0]] * 12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": [[0.0]], "moves": [[0.0]]}, "one of the two"),
        ({"through": [[1.0]]}, "Give moves"),
        ({"x": [0.0, 1.0]}, r"\(steps, size\)"),
        ({"x": [[0.0, 1.0]]}, r"x must have shape"),
        ({"x": [[math.nan]]}, "finite"),
        ({"x": [[200.0]]}, "limit"),
        ({"x": np.zeros((3, 4, 1))}, r"\(3, 4\), but the simulation has \(2, 4\)"),
        ({"moves": np.zeros((4, 1)), "steps": 5}, r"the simulation has \(2, 5\)"),
        ({"moves": [[0.0, 1.0]]}, "give through"),
        ({"moves": [[0.0]], "through": [[1.0, 2.0]]}, r"through must have shape"),
    ],
)
def test_a_wrong_course_is_refused(given, message):
    system = random_walk(limit=100.0)
    with pytest.raises(ti.InputError, match=message):
        ti.simulate(system, ti.KF(system), 2, **given)
