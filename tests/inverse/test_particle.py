import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, random_walk, seeded
from torchinv.metrics import rmse


@pytest.mark.slow
def test_the_fourth_moment_of_the_error_falls_as_one_over_n_squared():
    system, counts = random_walk(), [25, 100, 400, 1600]
    data = ti.simulate(system, ti.KF(system), 1, 4, seed=0)
    exact, repeated = ti.InverseKF(system)(data.x, data.a).mean, data[[0] * 1500]
    moments = [
        (ti.InversePF(system, particles=n)(repeated.x, repeated.a).mean - exact)[:, -1].pow(4).mean() for n in counts
    ]
    assert np.polyfit(np.log(counts), np.log(moments), 1)[0] == pytest.approx(-2, abs=0.15)


@pytest.mark.parametrize(
    ("system", "attacker"),
    [
        (ti.systems.Linear3(action_noise=0.01), ti.KF),
        (ti.systems.Linear3(action_noise=0.01), lambda s: ti.EnKF(s, 10)),
        (ti.systems.Linear3(action_noise=0.01, g=lambda x: x.sum(-1, keepdim=True) + x[..., :1].sin()), ti.EKF),
    ],
)
def test_with_sharp_actions_guidance_needs_a_quarter_of_the_particles(system, attacker):
    data = ti.simulate(system, attacker(system), 200, 20, seed=0)
    guided, plain = (
        rmse(ti.InversePF(system, attacker(system), count, guided=guided)(data.x, data.a).mean, data.xhat)
        for count, guided in ((12, True), (48, False))
    )
    assert guided <= plain


def test_guided_and_auxiliary_together_give_equal_weights_on_a_linear_system():
    system = ti.systems.Linear3().double()
    data = ti.simulate(system, ti.KF(system), 2, 6, seed=0)
    assert_close(ti.InversePF(system, particles=20, guided=True, auxiliary=True)(data.x, data.a).ess, 20.0, atol=1e-6)


def test_guided_weights_are_exact_for_non_gaussian_noise():
    system = random_walk(sensor_noise=ti.Laplace(0.3, 0.7), g=lambda x: x + x.sin() / 2, action_noise=0.3)
    data = ti.simulate(system, ti.KF(system), 3, 4, seed=0)
    guided, plain = (ti.InversePF(system, particles=100_000, guided=g)(data.x, data.a) for g in (True, False))
    assert_same(guided, plain, atol=0.05)


def test_the_threshold_redraws_only_unlikely_steps():
    system = random_walk(action_noise=0.01)
    x, a = torch.zeros(500, 1, 1), torch.zeros(500, 1, 1)
    plain = ti.InversePF(system, particles=3)(x, a, generator=seeded()).log_likelihood.exp()
    checked = ti.InversePF(system, particles=3, threshold=0.1, max_redraws=50)(
        x, a, generator=seeded()
    ).log_likelihood.exp()
    assert (plain < 0.1).sum() > 50
    assert checked.min() >= 0.1
    assert torch.equal(checked[plain >= 0.1], plain[plain >= 0.1])


def test_the_threshold_gives_up_with_a_warning():
    x = torch.zeros(2, 1, 1)
    with pytest.warns(ti.ConvergenceWarning, match="At step 1, 1 runs stayed below the threshold after 3 redraws"):
        out = ti.InversePF(random_walk(), threshold=5.0, max_redraws=3)(x, torch.tensor([0.0, torch.nan]).view(2, 1, 1))
    assert out.finite.all()


def test_regularised_particles_are_all_different():
    positions, log_weights = torch.randn(4000, 2) * torch.tensor([1.0, 10.0]), torch.zeros(4000).log_softmax(0)
    out = ti.resampling.Regularised(0.5)(positions, log_weights)
    assert len(out.positions(positions).unique(dim=0)) == 4000
    assert_close(out.offsets.std(0), [0.5, 5.0], atol=0, rtol=0.05)


def test_guided_weights_are_exact_for_a_bearing_whose_noise_spans_turns():
    system = random_walk(sensor_noise=4.0, sensor_angles=[0])
    data = ti.simulate(system, ti.KF(system), 3, 4, seed=0)
    guided, plain = (ti.InversePF(system, particles=100_000, guided=g)(data.x, data.a) for g in (True, False))
    assert_close(guided.log_likelihood, plain.log_likelihood, atol=0.1)
