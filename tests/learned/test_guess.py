"""Direct guesses, and their blend with a filter's estimate."""

from functools import partial

import pytest
import torch
from torch.func import functional_call

import torchinv as ti
from helpers import assert_close, double, seeded
from torchinv.core.space import Space
from torchinv.learned.guess import mixed
from torchinv.learned.networks import squashed
from torchinv.training import FilterTask


def runs():
    system = ti.systems.Growth().double()
    return ti.simulate(system, ti.EKF(system), 3, 6, seed=0)


def test_a_blend_has_the_moments_of_draws_from_both_sides():
    cov, gap, variance, count = double([[2, 1], [1, 3]]), double([2, -1]), double([0.5, 4]), 200_000
    noise = torch.randn(2, count, 2, generator=seeded(), dtype=torch.float64)
    own, guess = noise[0] @ torch.linalg.cholesky(cov).T, gap + variance.sqrt() * noise[1]
    draws = torch.where(torch.arange(count).unsqueeze(-1) < 0.3 * count, guess, own)
    blend = mixed(ti.Estimate(0 * gap, cov, double(0)), gap, variance, double([0.3, 0.3]).logit(), Space(2))
    assert_close(blend.mean, draws.mean(0), atol=0.02)
    assert_close(blend.cov, draws.T.cov(), atol=0.04)


def test_the_gradient_of_the_blend_is_the_numerical_one():
    data, proposal = runs(), partial(ti.learned.MixtureProposal, width=4, memory_dim=3)
    inverse = ti.DifferentiableInverseEnKF(1, 1, members=4, memory_dim=3, proposal=proposal).double().fit_scaling(data)

    def moments(leaning):
        out = functional_call(inverse, {"blend.leaning": leaning}, (data.x, data.a), {"generator": seeded()})
        return out.mean.sum(), out.cov.sum()

    assert torch.autograd.gradcheck(moments, double([[-0.2, 0.3]]).requires_grad_())


def test_angles_are_blended_the_short_way_round():
    inverse = ti.DifferentiableInversePF(1, 1, proposal=ti.learned.MixtureProposal, angles=[0]).double()
    estimate = ti.Estimate(double([3.1]), double([[0.01]]), double(0))
    blend = inverse.blend(estimate, double([-3.1]), double([0.01]), double([1.0]))
    assert blend.mean.abs() > 3.1
    assert blend.std < 0.2


def test_squashing_is_asinh_with_its_gradient():
    values = double([-1e6, -2, 0, 1e-3, 50]).requires_grad_()
    assert_close(squashed(values), 3 * (values / 3).asinh())
    assert torch.autograd.gradcheck(squashed, values[1:])


@pytest.mark.parametrize(
    "make", [ti.InverseGRU, partial(ti.DifferentiableInverseEnKF, members=4, proposal=ti.learned.MixtureProposal)]
)
def test_training_scores_the_guess_that_the_filter_runs(make):
    data = runs()
    inverse = make(1, 1, memory_dim=4, guesses=1).double().fit_scaling(data).eval()
    belief, errors = inverse.init(3), []
    for k in range(6):
        belief = inverse.step(belief, data.x[:, k], data.a[:, k], ti.Step(k + 1))
        guess = getattr(belief, "recalled", belief).guessed.mean
        errors.append(guess - inverse.offset(data.xhat - data.x)[:, k])
    assert_close(inverse.part_losses(data)["readout"], torch.stack(errors).square().mean())


def test_a_gru_with_guesses_reports_the_mean_of_all_its_networks():
    data, inverse = runs(), ti.InverseGRU(1, 1, memory_dim=4, guesses=2).double()
    for head, value in zip((inverse.head, *inverse.guess.heads), (1.0, 2.0, 6.0), strict=True):
        head[-1].weight.data.zero_()
        head[-1].bias.data.fill_(value)
    assert_close(inverse.eval()(data.x, data.a).mean, data.x + 3)


def test_the_mean_does_not_depend_on_keeping_the_covariance():
    data, inverse = runs(), ti.DifferentiableInversePF(1, 1, particles=8, proposal=ti.learned.MixtureProposal).double()
    with_cov, without = (inverse(data.x, data.a, generator=seeded(), keep_cov=keep) for keep in (True, False))
    assert without.cov is None
    assert_close(without.mean, with_cov.mean)


def test_a_loss_that_would_leave_the_guesses_untrained_is_refused():
    with pytest.raises(ti.InputError, match="guesses=0"):
        FilterTask(ti.DifferentiableInversePF(1, 1, proposal=ti.learned.MixtureProposal), loss="action_nll")
    with pytest.raises(ti.InputError, match="Only the readout loss"):
        FilterTask(ti.InverseGRU(1, 1, guesses=1), loss="mse")
