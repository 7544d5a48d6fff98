from typing import NamedTuple

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk
from torchinv.metrics import rmse


@pytest.fixture(scope="module")
def linear():
    system = ti.systems.Linear3().double()
    data = ti.simulate(system, ti.KF(system), 12, 15, seed=0)
    return system, data, ti.InverseKF(system)(data.x, data.a)


@pytest.mark.parametrize("ess_threshold", [1.0, 0.5])
def test_ipf_converges_to_the_ikf(linear, ess_threshold):
    system, data, exact = linear
    few, many = (ti.InversePF(system, particles=n, ess_threshold=ess_threshold)(data.x, data.a) for n in (50, 5000))
    assert rmse(many.mean, exact.mean) < min(0.025, rmse(few.mean, exact.mean) / 6)
    assert_close(many.cov, exact.cov, atol=0.1)
    assert_close(many.log_likelihood, exact.log_likelihood, atol=0.15)
    assert (many.log_likelihood - exact.log_likelihood).abs().mean() < (
        few.log_likelihood - exact.log_likelihood
    ).abs().mean() / 3


def test_ienkf_over_assumed_beliefs_converges_and_the_thesis_form_does_not(linear):
    system, data, exact = linear
    beliefs = ti.InverseEnKF(system, ti.KF(system), 5000)(data.x, data.a)
    printed = ti.InverseEnKF(system, members=5000)(data.x, data.a)
    assert rmse(beliefs.mean, exact.mean) < 0.03
    assert_close(beliefs.log_likelihood, exact.log_likelihood, atol=0.15)
    assert rmse(printed.mean, exact.mean) > 0.2
    assert_close(printed.std.square().sum(-1).mean().sqrt(), 1.70, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("assumed", [ti.PF, ti.EnKF])
def test_assuming_a_large_sampling_filter_is_like_assuming_the_kf(linear, assumed):
    system, data, exact = linear
    out = ti.InversePF(system, assumed(system, 300), 300)(data.x[:4], data.a[:4])
    assert rmse(out.mean, exact.mean[:4]) < 0.12


def test_a_users_own_forward_filter_can_be_assumed():
    class Level(NamedTuple):
        value: torch.Tensor

    class Smoother(ti.ForwardFilter):
        def init(self, runs=(), generator=None):
            return Level(self.system.draw(self.system.prior, runs, generator) * 0)

        def step(self, belief, y, at):
            return Level((belief.value + y) / 2)

        def estimate(self, belief):
            return ti.Estimate(belief.value, 0 * belief.value[..., None], 0 * belief.value[..., 0])

        def shift(self, belief, offset):
            return Level(belief.value + offset)

    # With Q = 1/2 and P = 1/2, a KF's gain is 1/2 at every step.
    system = random_walk(process_noise=0.5, prior=ti.Gaussian([0.0], 0.5))
    data = ti.simulate(system, Smoother(system), 3, 10, seed=0)
    assert_close(data.xhat, ti.KF(system)(data.y).mean)
    out = ti.InversePF(system, Smoother(system), 20_000)(data.x, data.a)
    assert rmse(out.mean, ti.InverseKF(system)(data.x, data.a).mean) < 0.01
