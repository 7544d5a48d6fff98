import pytest
import torch
from scipy.stats import energy_distance, wasserstein_distance

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.resampling import Multinomial, Transformer


def resampled(resampler, positions, log_weights):
    return resampler(positions, log_weights).positions(positions)


@pytest.fixture
def cloud():
    return torch.randn(3, 9, 2).double(), torch.randn(3, 9).double().log_softmax(-1)


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    return Transformer(1).pretrain(200).double()


def test_order_scale_and_origin_do_not_matter(cloud):
    resampler, (positions, log_weights), order = Transformer(2).double(), cloud, torch.randperm(9)
    plain, scale = resampled(resampler, *cloud), torch.tensor([1e4, 1e-3]).double()
    assert_close(resampled(resampler, positions[:, order], log_weights[:, order]), plain)
    assert_close((resampled(resampler, scale * positions + 7, log_weights) - 7) / scale, plain)


def test_it_keeps_the_weighted_mean_and_variance(cloud):
    new, weights = resampled(Transformer(2).double(), *cloud), cloud[1].exp().unsqueeze(-1)
    mean = (weights * cloud[0]).sum(1)
    assert_close(new.mean(1), mean)
    assert_close(new.var(1, correction=0), (weights * cloud[0].square()).sum(1) - mean.square())


def test_gradients(cloud):
    resampler, inputs = Transformer(2, width=8).double(), [part[:1].requires_grad_() for part in cloud]
    assert torch.autograd.gradcheck(lambda x, w: resampled(resampler, x, w.log_softmax(-1)), inputs)


@pytest.mark.parametrize("case", ["identical", "one survivor", "lost", "tiny weights"])
def test_degenerate_clouds(case):
    positions, logits = torch.randn(6, 2), torch.zeros(6)
    if case == "identical":
        positions[1:] = positions[0]
    else:
        logits[1:] = -85.0 if case == "tiny weights" else -torch.inf
    if case == "lost":
        positions[2] = torch.nan
    positions.requires_grad_(), logits.requires_grad_()
    result = Transformer(2)(positions, logits.log_softmax(-1))
    new = result.positions(positions)
    assert_close(new, positions[0], atol=1e-5)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(new.sum(), [positions, logits]))


@pytest.mark.slow
def test_the_mismatch_is_the_energy_distance(trained):
    positions, log_weights = trained.practice_clouds(1, 20)
    new, weights = resampled(trained, positions, log_weights).detach().flatten(), log_weights.exp().flatten()
    expected = energy_distance(new, positions.flatten(), None, weights) ** 2 / new.std(correction=0)
    assert_close(trained.mismatch(positions, log_weights), expected, atol=1e-6)


# On fewer particles than it practised with, the gain depends on the seed, and even on the processor's rounding.
@pytest.mark.slow
@pytest.mark.parametrize(("count", "practised"), [(20, 20), (100, 32)])
def test_pretraining_beats_multinomial_resampling_on_two_modes(count, practised):
    positions = (torch.randn(50, count, 1) + 2 * torch.randn(50, count, 1).sign()).double()
    log_weights = (0.2 * positions[..., 0]).log_softmax(-1)
    trained = Transformer(1).pretrain(500, lr=3e-3, particles=practised).double()

    @torch.no_grad()
    def distance(resampler):
        rows = zip(resampled(resampler, positions, log_weights)[..., 0], positions[..., 0], log_weights, strict=True)
        return sum(wasserstein_distance(new, old, None, weights.exp()) for new, old, weights in rows)

    assert distance(trained) < min(0.6 * distance(Transformer(1).double()), distance(Multinomial()))


def test_a_particle_filter_with_it_is_close_to_the_kalman_filter(trained):
    system = random_walk()
    y = ti.simulate(system, ti.KF(system), 20, 10, seed=0).y
    out, exact = ti.PF(system, 200, resampler=trained)(y), ti.KF(system)(y)
    assert ti.metrics.rmse(out.mean, exact.mean) < 0.13


def test_pretraining_on_a_filters_own_clouds():
    system = ti.systems.Growth()
    out = ti.PF(system, 16)(ti.simulate(system, ti.EKF(system), 20, 10, seed=0).y, keep_particles=True)
    resampler, clouds = Transformer(1), (out.particles, out.log_weights)
    before = resampler.mismatch(*(part.flatten(0, 1) for part in clouds))
    resampler.pretrain(40, clouds=clouds, generator=seeded())
    assert resampler.mismatch(*(part.flatten(0, 1) for part in clouds)) < 0.7 * before


def test_a_wrong_size_is_refused(cloud):
    with pytest.raises(ti.InputError, match="has dim=3, but the particles have 2"):
        Transformer(3)(*cloud)
    with pytest.raises(ti.InputError, match="needs dim=4"):
        ti.DifferentiableInversePF(1, 1, resampler=Transformer(1))
