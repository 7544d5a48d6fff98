import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk


def test_a_seed_repeats_and_leaves_the_global_stream_alone():
    system, state = ti.systems.Growth(), torch.get_rng_state()
    first, again, other = (ti.simulate(system, ti.PF(system), 4, seed=seed) for seed in (1, 1, 2))
    assert first.a.shape == (4, 50, 1)
    assert torch.equal(first.a, again.a)
    assert not torch.equal(first.x, other.x)
    assert torch.equal(torch.get_rng_state(), state)


def test_xhat_is_the_attackers_estimate_and_noises_have_their_size():
    system = ti.systems.Linear3().double()
    data = ti.simulate(system, ti.KF(system), 500, 40, seed=0)
    assert_close(data.xhat, ti.KF(system)(data.y).mean)
    sensor_noise = data.y - (data.x[..., :2] + data.x[..., 1:])
    assert_close(sensor_noise.flatten(0, 1).T.cov(), 2 * torch.eye(2), atol=0.08)
    assert_close((data.a[..., 0] - data.xhat.sum(-1)).var(), 5.0, atol=0.2)


@pytest.mark.slow
def test_diverged_runs_are_redrawn_and_counted():
    system = ti.systems.VanDerPol()
    with pytest.warns(ti.DivergenceWarning, match=r"Redrew \d+ diverged runs"):
        data = ti.simulate(system, ti.EKF(system), 800, seed=0)
    assert 2 <= data.redrawn <= 30  # about 1 in 80
    assert data.x.abs().max() < 50
    assert data.xhat.isfinite().all()


def test_a_system_that_always_diverges_is_an_error():
    system = random_walk(f=[[10.0]], limit=100.0)
    with pytest.raises(ti.DivergenceError, match="unstable"):
        ti.simulate(system, ti.KF(system), 3, 20)


def test_the_attacker_must_suit_the_system():
    system = ti.systems.Growth()
    with pytest.raises(ti.InputError, match="must be a forward filter"):
        ti.simulate(system, ti.InverseEKF(system), 2)
    with pytest.raises(ti.InputError, match="but the system has"):
        ti.simulate(system, ti.KF(ti.systems.Linear3()), 2)
