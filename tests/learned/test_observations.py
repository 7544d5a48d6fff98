from functools import partial

import pytest
import torch
from scipy.stats import laplace
from torch import nn

import torchinv as ti
from helpers import assert_close, random_walk
from torchinv.learned import (
    FlowObservation,
    GaussianObservation,
    KnownObservation,
    ScoreObservation,
    SimilarityObservation,
)


def log_prob(inverse, a, count=1):
    """Of each action (rows, p), for `count` copies of one particle."""
    x = a.new_full((len(a), 1), 0.3)
    scene = inverse._scene(inverse.init(len(a)).recalled, x, a, ti.Step(1))[1]
    return inverse._observation.log_prob(a.new_full((len(a), count, inverse.sizes.particle), 0.5), scene)


def make(observation, actions):
    return ti.DifferentiableInversePF(1, actions, memory_dim=4, particles=2, observation=observation).double()


@pytest.mark.slow
@pytest.mark.parametrize("cls", [GaussianObservation, FlowObservation])
@torch.no_grad()
def test_densities_integrate_to_one_and_to_their_marginals(cls):
    inverse = make(partial(cls, width=8), 2)
    inverse.memory.action.std.copy_(torch.tensor([2.0, 0.7]))
    for parameter in inverse.observation.parameters():
        parameter.mul_(1.5)
    axis = torch.linspace(-10, 10, 501).double()
    joint = log_prob(inverse, torch.cartesian_prod(axis, axis)).exp().view(501, 501)
    assert_close(joint.sum() * 0.04**2, 1.0, atol=0.005)
    for hidden in (0, 1):
        a = axis[245:255, None].repeat(1, 2)
        a[:, hidden] = torch.nan
        assert_close(log_prob(inverse, a, 2000).exp().mean(-1), 0.04 * joint.sum(hidden)[245:255], rtol=0.03)


def test_the_known_family_has_its_own_learned_scale():
    system = random_walk(g=[[2.0]], action_noise=ti.Laplace(0.0, 1.0))
    inverse = make(partial(KnownObservation, system=system, learn={"action_noise": 3.0}), 1)
    assert_close(log_prob(inverse, torch.tensor([[4.0]]).double()), laplace(2 * 0.8, 3.0).logpdf(4.0), atol=1e-7)
    assert ti.learned_values(inverse).keys() == {"action_noise"}
    assert not list(system.parameters())
    with pytest.raises(ti.InputError, match="can learn g and the action noise"):
        make(partial(KnownObservation, system=system, learn=["sensor_noise"]), 1)


@pytest.mark.parametrize("cls", [GaussianObservation, FlowObservation, ScoreObservation, SimilarityObservation])
def test_xhat_only_hides_the_context_and_the_latent_coordinates(cls):
    for xhat_only in (False, True):
        network = make(partial(cls, xhat_only=xhat_only), 1).observation.network
        features, context = torch.randn(2, 5).double().requires_grad_(), torch.randn(9).double().requires_grad_()
        extra = [torch.randn(2).double()] * (cls is ScoreObservation)
        seen = torch.autograd.grad(
            network(features, context, *extra).sum(), [features, context], materialize_grads=True
        )
        assert seen[0][:, 0].all()
        assert [bool(seen[0][:, 1:].any()), bool(seen[1].any())] == [not xhat_only] * 2


@pytest.mark.slow
@pytest.mark.parametrize("images", [False, True])
def test_a_score_learns_from_labels_what_the_action_shows(images):
    """x says nothing about xhat, so only the observation model can bring the error below 1."""
    xhat = torch.randn(2000, 2, 1)
    a = xhat + 0.1 * torch.randn_like(xhat)
    observation = partial(ScoreObservation, xhat_only=True)
    if images:  # 8 x 8, with a bright row whose height is the action
        a = (-(torch.linspace(-3, 3, 8).repeat_interleave(8) - a).square()).exp()
        encoder = nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.SiLU(), nn.Flatten(), nn.Linear(128, 4))
        observation = partial(SimilarityObservation, encoder=encoder, shape=(1, 8, 8), features=4, xhat_only=True)
    data = ti.Trajectories(x=torch.randn_like(xhat) * 0.01, a=a, xhat=xhat)
    options = {"memory_dim": 4, "latent_dim": 0, "remember_actions": False, "observation": observation}
    inverse = ti.DifferentiableInversePF(1, a.shape[-1], **options).fit_scaling(data)
    optimizer = torch.optim.Adam(inverse.parameters(), 2e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for batch in torch.randint(1800, (400, 64)):
        optimizer.zero_grad()
        inverse.part_losses(data[batch])["components"].backward()
        optimizer.step()
        schedule.step()
    assert not inverse.has_likelihood
    assert ti.metrics.rmse(inverse(data.x[1800:], a[1800:]).mean, xhat[1800:]) < 0.3


def test_an_encoder_of_the_wrong_size_is_refused():
    with pytest.raises(ti.InputError, match="does not hold the action's 6 components"):
        make(partial(SimilarityObservation, shape=(2, 2)), 6)
    inverse = make(partial(SimilarityObservation, encoder=nn.Linear(6, 3)), 6)
    with pytest.raises(ti.InputError, match="Set features"):
        log_prob(inverse, torch.zeros(1, 6).double())
