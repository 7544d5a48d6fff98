from dataclasses import replace
from functools import partial
from itertools import pairwise

import pytest
import torch
from scipy.stats import multivariate_normal

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.learned import AssumedProposal, FlowProposal, GaussianProposal, JointProposal, KnownObservation, Samples

NAN = torch.nan
DENSITIES = [GaussianProposal, JointProposal, FlowProposal]


def make(proposal, states=1, **options):
    inverse = ti.DifferentiableInversePF(states, 1, memory_dim=4, proposal=proposal, **options).double()
    if getattr(inverse.proposal, "guide", None) is not None:
        with torch.no_grad():  # far from its quiet start, so that a wrong ratio shows
            inverse.proposal.guide.layers[-1].weight.mul_(40)
            inverse.proposal.guide.layers[-1].bias.mul_(60)
    return inverse


def scene_of(inverse, a=0.7):
    x, a = torch.full((inverse.space.dim,), 0.3).double(), torch.tensor([a]).double()
    return inverse._scene(inverse.init().recalled, x, a, ti.Step(1))[1]


def copies(inverse, count):
    return torch.linspace(-1, 1, inverse.sizes.particle).double().expand(count, -1)


@pytest.mark.parametrize("cls", DENSITIES)
@pytest.mark.parametrize("options", [{"guided": True}, {"spread": 1.5}, {"guided": True, "spread": 1.3}])
@torch.no_grad()
def test_weighted_draws_have_the_moments_of_the_transition(cls, options):
    inverse = make(partial(cls, width=8, **options), measurement_dim=1, latent_dim=1)
    scene, old = scene_of(inverse), copies(inverse, 50_000)
    (guided, _), log_ratio = inverse.proposal.propose(Samples(old), scene)
    plain, weights = inverse.proposal(old, scene.context), log_ratio.exp().unsqueeze(-1)
    # Bounded functions, since the powers of heavy-tailed draws have too large a standard error to show anything.
    differences = torch.cat([weights * f(guided) - f(plain) for f in (torch.ones_like, torch.sin, torch.cos)], -1)
    error = differences.std(0) / len(old) ** 0.5
    assert (differences.mean(0).abs() < 4 * error).all()
    assert (error < 0.04).all()
    unweighted = torch.cat([f(guided) - f(plain) for f in (torch.ones_like, torch.sin, torch.cos)], -1)
    assert (unweighted.mean(0).abs() > 4 * error).any()


@pytest.mark.parametrize("cls", DENSITIES)
def test_without_an_action_the_guide_does_nothing(cls):
    inverse = make(partial(cls, guided=True), measurement_dim=1)
    assert_close(inverse.proposal.propose(Samples(copies(inverse, 5)), scene_of(inverse, NAN))[1], 0.0)


@pytest.mark.parametrize("cls", DENSITIES)
@pytest.mark.parametrize("given", [0, 1])
@torch.no_grad()
def test_the_density_of_a_partial_label_is_the_histogram_of_the_draws(cls, given):
    inverse = make(partial(cls, width=8), measurement_dim=1, latent_dim=1)
    for parameter in inverse.proposal.parameters():
        parameter.mul_(2.0)
    scene = scene_of(inverse)
    draws = inverse.proposal(copies(inverse, 40_000), scene.context)[:, given]
    edges = draws.quantile(torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9]).double())
    for low, high in pairwise(edges):
        labels = torch.full((5000, 2), NAN).double()
        labels[:, given] = torch.linspace(low, high, 5000)
        moved, log_density = inverse.proposal.follow(copies(inverse, 5000), scene, labels)
        assert_close(moved[:, given], labels[:, given])
        assert_close(log_density.exp().mean() * (high - low), 0.2, atol=0.01)


@torch.no_grad()
def test_the_joint_proposal_is_one_gaussian_in_which_y_ignores_the_particle():
    inverse = make(JointProposal, measurement_dim=1, latent_dim=0)
    inverse.proposal.network.layers[-1].bias[-1] = 1.0  # the gain
    scene, old = scene_of(inverse), copies(inverse, 100_000)
    draws = inverse.proposal(old, scene.context, seeded())
    assert torch.corrcoef(draws.T)[0, 1] > 0.5
    assert_close(inverse.proposal(old + 1, scene.context, seeded())[:, 1], draws[:, 1])
    mean, cov, label = draws.mean(0), draws.T.cov(), torch.tensor([[0.5, -0.2]]).double()
    expected = multivariate_normal(mean, cov).logpdf(label)
    assert_close(inverse.proposal.follow(old[:1], scene, label)[1], expected, atol=0.03)
    y = inverse.proposal.follow(old, scene, torch.tensor([[1.5, NAN]]).double())[0][:, 1]
    assert_close(y.mean(), mean[1] + cov[0, 1] / cov[0, 0] * (1.5 - mean[0]), atol=0.02)
    assert_close(y.var(), cov[1, 1] - cov[0, 1] ** 2 / cov[0, 0], atol=0.02)


@pytest.mark.parametrize(
    "make_filter",
    [
        partial(ti.DifferentiableInversePF, particles=4000, resampler=ti.resampling.Systematic()),
        partial(ti.DifferentiableInverseEnKF, members=4000),
    ],
)
@pytest.mark.parametrize("readout", [False, True])
@torch.no_grad()
def test_an_untrained_correction_of_the_true_attacker_is_the_inverse_kalman_filter(make_filter, readout):
    system = random_walk(f=[[0.9]], sensor_noise=4.0, inverse_prior=ti.Gaussian([2.0], 3.0))
    data = ti.simulate(system, ti.KF(system), 4, 10, seed=0)
    parts = {
        "proposal": partial(AssumedProposal, system=system, width=4),
        "observation": partial(KnownObservation, system=system),
    }
    inverse = make_filter(1, 1, readout=readout, **parts).double().fit_scaling(data)
    out, exact = inverse(data.x, data.a), ti.InverseKF(system)(data.x, data.a)
    assert_close(out.mean, exact.mean, atol=0.07)
    assert_close(out.cov, exact.cov, atol=0.05)
    assert_close(out.log_likelihood, exact.log_likelihood, atol=0.25)


@pytest.mark.slow
def test_the_correction_learns_what_the_assumed_filter_gets_wrong():
    system = random_walk(f=[[0.5]], action_noise=9.0)
    data = ti.simulate(system, ti.KF(system), 256, 6, seed=0)
    data = replace(data, xhat=data.xhat + data.x.abs())
    proposal = partial(AssumedProposal, system=system, width=16)
    inverse = make(proposal, particles=8, observation=partial(KnownObservation, system=system)).fit_scaling(data)
    optimizer, errors = torch.optim.Adam(inverse.parameters(), 2e-2), []
    for _ in range(50):
        errors.append(ti.metrics.rmse(inverse(data.x, data.a).mean, data.xhat))
        optimizer.zero_grad()
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < 0.65 * errors[0]


def test_refusals():
    with pytest.raises(ti.InputError, match="measurement_dim"):
        make(JointProposal)
    with pytest.raises(ti.InputError, match="has 3 states, but the filter has 1"):
        make(partial(AssumedProposal, system=ti.systems.Linear3()))
