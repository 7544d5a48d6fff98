import pytest
import torch

from helpers import assert_close, double, seeded
from torchinv import InputError
from torchinv.core.particles import Particles
from torchinv.core.space import Space
from torchinv.resampling import (
    Multinomial,
    OptimalTransport,
    Residual,
    Soft,
    StopGradient,
    Stratified,
    Systematic,
)
from torchinv.resampling.base import resample

WEIGHTS = double([0.0, 0.05, 0.4, 0.25, 0.3, 0.0])
POSITIONS = torch.arange(6.0, dtype=torch.float64)[:, None]


def draw_many(resampler, weights=WEIGHTS, repeats=20_000):
    return resampler(POSITIONS.expand(repeats, -1, -1), weights.log().expand(repeats, -1), seeded())


def copies(resampler):
    return torch.nn.functional.one_hot(draw_many(resampler).ancestors, 6).sum(1).double()


@pytest.mark.parametrize(
    "resampler", [Multinomial(), Systematic(), Stratified(), Residual(), Soft(0.3), Soft(1.0), StopGradient()]
)
def test_each_particle_keeps_its_weight_on_average(resampler):
    out = draw_many(resampler)
    mass = torch.zeros_like(out.log_weights).scatter_add(1, out.ancestors, out.log_weights.exp())
    assert_close(mass.mean(0), WEIGHTS, atol=0.006)
    assert mass[:, WEIGHTS == 0].sum() == 0


def test_each_scheme_has_its_own_spread():
    expected = 6 * WEIGHTS
    assert_close(copies(Multinomial()).var(0), expected * (1 - WEIGHTS), atol=0.05)
    assert (copies(Systematic()) - expected).abs().max() < 1
    assert 1 < (copies(Stratified()) - expected).abs().max() < 2
    assert torch.equal(copies(Residual()).amin(0), expected.floor())


def test_residual_keeps_equal_particles():
    for count in (7, 49, 100):
        out = Residual()(torch.zeros(count, 1), torch.zeros(count).log_softmax(0))
        assert out.ancestors.tolist() == list(range(count))


def test_soft_weights_carry_the_importance_correction():
    out = draw_many(Soft(0.7), repeats=10)
    chosen = WEIGHTS[out.ancestors]
    assert_close(out.log_weights.exp(), chosen / (0.7 * chosen + 0.3 / 6) / 6)


def test_stop_gradient_changes_no_value_and_gives_an_unbiased_gradient():
    logits = torch.randn(6, dtype=torch.float64, requires_grad=True)
    out, plain = draw_many(StopGradient(), logits.softmax(0)), draw_many(Multinomial(), logits.softmax(0))
    assert torch.equal(out.ancestors, plain.ancestors)
    assert torch.equal(out.log_weights, plain.log_weights)
    estimate = (out.log_weights.exp() * out.ancestors).sum(1).mean()
    exact = logits.softmax(0) @ POSITIONS[:, 0]
    assert_close(torch.autograd.grad(estimate, logits)[0], torch.autograd.grad(exact, logits)[0], atol=0.02)


@pytest.mark.parametrize("resampler", [Systematic(), Soft(1.0, Systematic()), OptimalTransport()])
def test_only_runs_below_the_threshold_resample(resampler):
    log_weights = double([[0.2, 0.2, 0.15, 0.15, 0.15, 0.15], [0.9, 0.02, 0.02, 0.02, 0.02, 0.02]]).log()
    belief = Particles(POSITIONS.expand(2, -1, -1), log_weights, torch.zeros(2))
    out = resample(belief, belief.states, Space(1), resampler, 0.5, seeded())
    assert torch.equal(out.states[0], POSITIONS)
    assert torch.equal(out.log_weights[0], log_weights[0])
    assert_close(out.log_weights[1].exp(), 1 / 6)
    assert out.states[1].mean() < 1


def test_refusals():
    with pytest.raises(InputError, match="mixing must be a number from 0 to 1"):
        Soft(1.5)
    with pytest.raises(InputError, match="scheme must be"):
        StopGradient(Soft())
    with pytest.raises(InputError, match="epsilon must be a positive"):
        OptimalTransport(0.0)
