"""The transition with a memory for each particle, and the particle filter's families."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchinv as ti
from helpers import assert_close, double, random_walk, seeded
from torchinv.learned import MixtureProposal, Samples
from torchinv.learned.mixture import Modes
from torchinv.learned.recurrence import Gru, Lstm
from torchinv.resampling import Multinomial, OptimalTransport, Soft, Systematic

NAN = torch.nan
MODES = Modes(
    double([0.7, 0.3]).log(), double([[0, 1], [3, -2]]), double([[1, 0.5], [0.4, 2]]), double([[1, 0], [0.8, 1]])
)


def covariances():
    mixing = np.linalg.inv(MODES.coupling.numpy())
    return [mixing @ np.diag(std**2) @ mixing.T for std in MODES.stds.numpy()]


def make(states=2, particles=10, options=None, **settings):
    torch.manual_seed(0)
    proposal = partial(MixtureProposal, **{"width": 6, "modes": 3, "memory_dim": 4, "children": 4} | (options or {}))
    settings = {"memory_dim": 4, "latent_dim": 1} | settings
    return ti.DifferentiableInversePF(states, 1, particles=particles, proposal=proposal, **settings).double()


def runs(count=3, steps=5):
    x, a, xhat = torch.randn(count, steps, 5, generator=seeded(1), dtype=torch.float64).split([2, 1, 2], -1)
    return ti.Trajectories(x=x, a=a, xhat=xhat)


def test_the_modes_density_is_scipys():
    point = [1.0, -0.5]
    parts = [multivariate_normal(mean, cov).pdf(point) for mean, cov in zip(MODES.means, covariances(), strict=True)]
    assert_close(MODES.score(double(point))[0].exp(), [0.7 * parts[0], 0.3 * parts[1]])


def test_the_modes_draws_have_their_moments():
    draws = MODES.draw(100_000, seeded())
    mean = MODES.log_weights.exp() @ MODES.means
    between = [torch.outer(one - mean, one - mean) for one in MODES.means]
    cov = sum(w * (torch.from_numpy(c) + b) for w, c, b in zip((0.7, 0.3), covariances(), between, strict=True))
    assert_close(draws.mean(0), mean, atol=0.02)
    assert_close(draws.T.cov(), cov, atol=0.06)


def test_a_missing_coordinate_is_drawn_given_the_others():
    many = Modes(*(part.expand(20_000, *part.shape) for part in MODES))
    filled = many.completed(double([3.2, NAN]).expand(20_000, 2), seeded())
    first = [multivariate_normal(m[0], c[0, 0]).pdf(3.2) for m, c in zip(MODES.means, covariances(), strict=True)]
    odds = np.multiply(first, [0.7, 0.3])
    means = [m[1] + c[1, 0] / c[0, 0] * (3.2 - m[0]) for m, c in zip(MODES.means.numpy(), covariances(), strict=True)]
    assert (filled[:, 0] == 3.2).all()
    assert_close(filled[:, 1].mean(), np.average(means, weights=odds), atol=0.05)


@pytest.mark.parametrize("kind", [Lstm, Gru])
def test_steps_give_what_torchs_fused_pass_gives(kind):
    layer, inputs = kind(3, 4).double(), torch.randn(2, 6, 3, generator=seeded(), dtype=torch.float64)
    state, outputs = inputs.new_zeros(2, layer.state_size), []
    for row in inputs.unbind(1):
        outputs.append(layer.output(state := layer(row, state)))
    assert_close(torch.stack(outputs, 1), layer.outputs(inputs))
    assert_close(layer.outputs(inputs, truncate=4), layer.outputs(inputs))


@torch.no_grad()
def test_the_parts_are_scored_on_what_the_running_filter_computes(monkeypatch):
    """A particle that is held to the labels must meet the mixtures by which training scores them."""
    data, inverse = runs(), make(particles=2, options={"children": 1}, guesses=0)
    inverse.fit_scaling(data)
    met, modes = [], inverse.proposal._modes
    monkeypatch.setattr(inverse.proposal, "_modes", lambda *arguments: met.append(modes(*arguments)) or met[-1])
    inverse.part_losses(data)
    taught, belief = met.pop(), inverse.init(3)
    for k in range(5):
        belief = inverse.step(belief, data.x[:, k], data.a[:, k], ti.Step(k + 1))
        for running, fused in zip(met.pop(), taught, strict=True):
            assert_close(running, fused[:, k])
        belief.cloud.states.vectors[..., :2] = inverse.offset(data.xhat - data.x)[:, k, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {"resampler": Soft(0.7, Systematic())}),
        ({"guided": True, "spread": 1.3}, {"resampler": Multinomial()}),
        ({"children": 3}, {"ess_threshold": 0.0}),
    ],
)
@torch.no_grad()
def test_families_give_the_likelihood_and_the_mean_of_plain_importance_sampling(options, settings):
    """Ten particles leave the last family short."""
    inverse, data = make(options=options, guesses=0, **settings), runs(1, 3)
    for parameter in (*inverse.observation.parameters(), *inverse.proposal.network.parameters()):
        parameter.mul_(2.5)
    guide, count = inverse.proposal.guide, 20_000
    if guide:
        guide[-1].bias.mul_(60)
    out = inverse(data.x.expand(count, -1, -1), data.a.expand(count, -1, -1), generator=seeded())
    found = out.log_likelihood.exp().unsqueeze(-1) * torch.cat([torch.ones(count, 1), out.mean[:, -1]], -1)

    inverse.proposal.guide, inverse.proposal.needs_weights = None, False
    samples = inverse.proposal.start(Samples(torch.zeros(count * 15, 3).double()), None)
    recalled, log_weights = inverse.init().recalled, 0.0
    for k in range(3):
        recalled, scene = inverse._scene(recalled, data.x[0, k], data.a[0, k], ti.Step(k + 1, generator=seeded(k)))
        samples, log_ratio = inverse.proposal.propose(samples, scene)
        assert_close(log_ratio, 0.0)
        log_weights = log_weights + inverse._observation.log_prob(samples.vectors, scene)
    expected = log_weights.exp().unsqueeze(-1) * torch.cat([torch.ones(count * 15, 1), scene.xhat(samples.vectors)], -1)
    error = (found.var(0) / len(found) + expected.var(0) / len(expected)).sqrt()
    assert ((found.mean(0) - expected.mean(0)).abs() < 4 * error).all()
    assert error[0] < 0.02 * expected[:, 0].mean()


def test_a_pairwise_resampler_sees_only_the_parents():
    sizes, data = [], runs()
    inverse = make(particles=30, resampler=OptimalTransport())
    inverse.resampler.register_forward_hook(lambda _, arguments, __: sizes.append(arguments[1].shape[-1]))
    assert inverse(data.x, data.a, keep_particles=True).particles.shape == (3, 5, 30, 2)
    assert set(sizes) == {8}


def test_the_gradient_of_the_components_is_the_numerical_one():
    data, inverse = runs(), make(guesses=0)
    parameters = dict(inverse.named_parameters())
    gradients = torch.autograd.grad(inverse.part_losses(data)["components"], list(parameters.values()))
    for (name, parameter), gradient in zip(parameters.items(), gradients, strict=True):
        direction, values = torch.randn_like(parameter), []
        with torch.no_grad():
            for step in (1e-6, -2e-6, 1e-6):
                parameter.add_(step * direction)
                values.append(inverse.part_losses(data)["components"])
        assert abs((values[0] - values[1]) / 2e-6 - (gradient * direction).sum()) < 1e-6, name


def test_the_likelihoods_gradient_is_right_on_average_though_modes_are_chosen():
    """The reference sums over the modes, and integrates each on a grid."""
    inverse, x, a = make(1, particles=100, guesses=0, latent_dim=0), double([0.3]), double([0.7])
    bias = inverse.proposal.network[-1].bias
    bias.data[:6] = double([1.5, 0, -1, 2, 0, -2])
    inverse.observation.network.layers[-1].weight.data.mul_(8)
    drawn = inverse(x.expand(1000, 1, 1), a.expand(1000, 1, 1), generator=seeded()).log_likelihood.exp().mean()

    scene, start = inverse._scene(inverse.init().recalled, x, a, ti.Step(1))[1], torch.zeros(1, 1).double()
    inputs, memory = inverse.proposal._inputs(start, scene), inverse.proposal.memory
    modes = inverse.proposal._modes(torch.cat([inputs, memory.outputs(inputs[None])[0]], -1), start)
    grid = torch.linspace(-10, 10, 2001).double().unsqueeze(-1)
    exact = (modes.score(grid)[0].logsumexp(-1) + inverse._observation.log_prob(grid, scene)).exp().sum() * 0.01
    found, expected = (torch.autograd.grad(value, bias)[0] for value in (drawn, exact))
    assert (found - expected).norm() < 0.05 * expected.norm()
    assert (found - expected)[:3].norm() < 0.1 * expected[:3].norm()


def test_padding_changes_no_part_loss():
    data, inverse = runs(1), make(options={"guided": True})
    short = ti.Trajectories(x=data.x[:, :3], a=data.a[:, :3], xhat=data.xhat[:, :3])
    padded, plain = inverse.part_losses(replace(data, lengths=torch.tensor([3]))), inverse.part_losses(short)
    for name in ("components", "readout"):
        assert_close(padded[name], plain[name])


def test_missing_labels_and_actions_leave_every_gradient_finite():
    data, inverse = runs(), make(options={"guided": True})
    data.xhat[0, 1:3], data.xhat[1, :, 0], data.xhat[2, 0], data.a[:, 2] = NAN, NAN, NAN, NAN
    sum(inverse.part_losses(data).values()).backward()
    taught = [p for name, p in inverse.named_parameters() if not name.startswith("blend")]
    assert all(0 < parameter.grad.norm() < torch.inf for parameter in taught)


@pytest.mark.slow
@pytest.mark.parametrize("labelled", [1.0, 0.3])
def test_its_particles_learn_the_inverse_kalman_filter(tmp_path, labelled):
    """Also with half the actions lost, which its training runs never had."""
    system = random_walk(f=[[0.9]], sensor_noise=4.0, action_noise=0.5).float()
    data, test = (ti.simulate(system, ti.KF(system), count, 20, seed=seed) for seed, count in enumerate((1500, 400)))
    data.xhat[torch.rand(data.xhat.shape, generator=seeded()) > labelled] = NAN
    torch.manual_seed(0)
    proposal = partial(MixtureProposal, width=24, modes=2, memory_dim=12)
    inverse = ti.DifferentiableInversePF(1, 1, particles=120, guesses=0, proposal=proposal)
    ti.train(inverse, data, tmp_path, pretraining=ti.training.Pretraining(steps=300), max_epochs=0)
    for lost in (0.0, 0.5):
        a = test.a.masked_fill(torch.rand(test.a.shape, generator=seeded()) < lost, NAN)
        with torch.no_grad():
            out, exact = inverse(test.x, a), ti.InverseKF(system)(test.x, a)
        share = ti.metrics.rmse(out.mean, test.xhat) / ti.metrics.rmse(exact.mean, test.xhat)
        assert share < (1.05 if labelled == 1 else 1.15)
        assert 0.85 < ((out.mean - test.xhat).abs() < 1.645 * out.std).double().mean() < 0.95
