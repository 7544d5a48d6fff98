"""The Gaussian particle filters with and without a redraw of the prediction."""

from functools import partial

import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.metrics import rmse


def numpy_gpf(y, particles, redraw_prediction):
    """The GPF on the growth model, for measurements (runs, steps)."""
    random, shape = np.random.default_rng(0), (len(y), particles)
    mean, variance, means = 0.0, 5.0, []
    for k, measured in enumerate(y.T):
        x = random.normal(mean, np.sqrt(variance), shape)
        x = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k) + random.normal(0, 10**0.5, shape)
        if redraw_prediction:
            x = random.normal(x.mean(1, keepdims=True), x.std(1, keepdims=True), shape)
        misfit = (measured[:, None] - x**2 / 20) ** 2 / 2
        weights = np.exp(misfit.min(1, keepdims=True) - misfit)
        weights /= weights.sum(1, keepdims=True)
        mean = (weights * x).sum(1, keepdims=True)
        variance = (weights * (x - mean) ** 2).sum(1, keepdims=True)
        means.append(mean)
    return np.stack(means, 1)


@pytest.fixture(scope="module")
def growth():
    system = ti.systems.Growth()
    return system, ti.simulate(system, ti.PF(system, 25), 1000, seed=0)


@pytest.mark.parametrize("redraw", [True, False])
def test_both_forms_match_numpy_on_growth(growth, redraw):
    system, data = growth
    expected = np.sqrt(np.mean((numpy_gpf(data.y[..., 0].numpy(), 25, redraw) - data.x.numpy()) ** 2))
    actual = rmse(ti.GPF(system, 25, redraw_prediction=redraw)(data.y, generator=seeded()).mean, data.x)
    print(actual, expected)
    assert_close(actual, expected, rtol=0.04)


@pytest.mark.parametrize("make", [partial(ti.GSPF, components=2), ti.InverseGPF, partial(ti.InverseGSPF, components=2)])
def test_the_relatives_gain_from_a_prediction_with_two_modes(growth, make):
    system, data = growth[0], growth[1][:300]
    errors = []
    for redraw in (True, False):
        module = make(system, particles=25, redraw_prediction=redraw)
        given, truth = ((data.y,), data.x) if isinstance(module, ti.ForwardFilter) else ((data.x, data.a), data.xhat)
        errors.append(rmse(module(*given, generator=seeded()).mean, truth))
    print(errors)
    assert errors[1] < 0.9 * errors[0]


def test_without_the_redraw_they_still_converge_to_the_kalman_filters():
    system = random_walk(f=[[0.8]])
    data = ti.simulate(system, ti.KF(system), 2, 6, seed=0)
    options = {"particles": 20_000, "redraw_prediction": False}
    pairs = [
        (ti.GPF(system, **options), ti.KF(system), (data.y,)),
        (ti.InverseGPF(system, **options), ti.InverseKF(system), (data.x, data.a)),
    ]
    for sampled, exact, given in pairs:
        with torch.no_grad():
            actual, expected = sampled(*given, generator=seeded()), exact(*given)
        assert_close(actual.mean, expected.mean, atol=0.05)
        assert_close(actual.cov, expected.cov, atol=0.05)
        assert_close(actual.log_likelihood, expected.log_likelihood, atol=0.1)


@pytest.mark.parametrize("make", [ti.GPF, ti.InverseGPF])
def test_skipping_both_redraws_is_refused(make):
    with pytest.raises(ti.InputError, match="nothing is ever redrawn"):
        make(random_walk(), reuse_particles=True, redraw_prediction=False)
