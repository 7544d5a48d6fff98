import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.training.scoring import Scorer

DIM = 32


def still(prior=None):
    """A state that never moves, so that every row shows where it started."""
    eye, start = torch.eye(DIM), ti.Gaussian(torch.zeros(DIM), 1.0)
    noises = {"process_noise": 0.0, "sensor_noise": 1e6, "action_noise": 1e6}
    return ti.System(eye, eye, eye, **noises, prior=prior or start, initial=start)


def random_start():
    return still(ti.RandomStart(ti.Gaussian(torch.zeros(DIM), 1.0), 1e-6))


@pytest.mark.parametrize("simulation_seed", [7, None])
@pytest.mark.parametrize("own_generator", [False, True])
@pytest.mark.parametrize(
    "start",
    [
        lambda g: ti.KF(random_start()).init(1, g).mean,
        lambda g: ti.InverseKF(random_start()).init(1, g).z.mean,
        lambda g: ti.PF(still(), 4).init(1, g).states,
        lambda g: ti.EnKF(still(), 4).init(1, g).members,
        lambda g: ti.InverseEnKF(still(), members=4).init(1, g).members,
        lambda g: ti.GSEKF(still(), 8).init(1, g)[0].mean,
    ],
)
def test_a_filter_with_the_simulations_seed_knows_nothing_of_the_state(start, own_generator, simulation_seed):
    torch.manual_seed(7)
    truth = ti.simulate(still(), ti.KF(still()), 1, 1, seed=simulation_seed).x.flatten()
    torch.manual_seed(7)
    guesses = start(seeded(7) if own_generator else None).reshape(-1, DIM)
    assert torch.cosine_similarity(guesses, truth).abs().max() < 4 / DIM**0.5
    assert torch.initial_seed() == 7


def test_later_draws_do_not_repeat_the_simulations_noise():
    system = random_walk(f=[[0.0]])
    data = ti.simulate(system, ti.KF(system), 400, 6, seed=0)
    lone = ti.PF(system, 1)(data.y, generator=seeded(0)).mean
    noises = torch.cat([data.x, data.y - data.x], 1)
    assert torch.cosine_similarity(lone, noises.mT, dim=0).abs().max() < 4 / 400**0.5


def test_a_seed_still_decides_the_draws_and_a_used_generator_goes_on():
    module, generator = ti.PF(random_walk(), 3), seeded(0)
    first, second = (module.init(1, generator).states for _ in range(2))
    assert torch.equal(first, module.init(1, seeded(0)).states)
    assert not torch.equal(first, second)
    assert not torch.equal(first, module.init(1, seeded(1)).states)


def test_the_simulation_draws_from_the_seed_itself():
    system = random_walk(process_noise=0.0)
    expected = torch.randn(5, 1, 1, generator=seeded(3), dtype=torch.float64)
    assert_close(ti.simulate(system, ti.PF(system), 5, 1, seed=3).x, expected)


def test_scoring_logs_with_the_seed_that_simulated_them():
    system = random_start()
    data = ti.simulate(system, ti.KF(system), 20, 1, seed=0)
    scorer = Scorer(system.space)
    scores = scorer.run(ti.KF(system), data, seed=0).scores
    assert scores["rmse"] == pytest.approx((2 * DIM) ** 0.5, rel=0.15)
