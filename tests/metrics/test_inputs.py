from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import torchinv as ti
from helpers import assert_close, random_walk
from torchinv import metrics


def likelihood(mean, cov, truth, **options):
    return metrics.log_likelihood(ti.Estimate(mean, cov, None), truth, **options)


def kernel_likelihood(mean, cov, truth, **options):
    cloud = np.asarray(mean, dtype=float)[:, :, None] + np.array([[-1.0, 0.5], [1.0, -0.5]])
    estimate = ti.Estimate(mean, cov, None, particles=cloud, log_weights=np.full(cloud.shape[:-1], np.log(0.5)))
    return metrics.log_likelihood(estimate, truth, **options)


WITH_COV = [metrics.nci, metrics.anees, metrics.coverage, likelihood, kernel_likelihood]
SCORES = [
    *WITH_COV,
    lambda mean, cov, truth, **options: metrics.rmse(mean, truth, **options),
    lambda mean, cov, truth, **options: metrics.time_averaged_rmse(mean, truth, **options),
]


def example():
    """Numbers that float32 holds exactly."""
    mean, truth = np.random.default_rng(0).integers(-20, 20, (2, 5, 4, 2)) / 8
    return mean, np.tile([[2.0, 0.5], [0.5, 1.0]], (5, 4, 1, 1)), truth


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize(
    "convert",
    [np.asarray, np.ndarray.tolist, np.float32, lambda v: v.astype(">f8"), lambda v: v[::-1].copy()[::-1]],
)
def test_arrays_and_lists_score_as_tensors_do(score, convert):
    mean, cov, truth = example()
    expected = score(*map(torch.tensor, (mean, cov, truth)), lengths=torch.tensor([4, 3, 4, 2, 4]), angles=[1])
    options = {"lengths": pd.Series([4, 3, 4, 2, 4]), "components": np.arange(2), "angles": np.array([1])}
    assert_close(score(convert(mean), convert(cov), convert(truth), **options), expected, 1e-4, 1e-5)
    assert_close(score(torch.tensor(mean).float(), convert(cov), truth, **options), expected, 1e-4, 1e-5)


@pytest.mark.parametrize("score", SCORES)
def test_map_coordinates_lose_nothing(score):
    mean, cov, truth = example()
    mean, truth = np.round(mean), truth + 0.01
    far = score(torch.tensor(mean + 5e6).float(), np.float32(cov), (truth + 5e6).tolist())
    assert_close(far, score(mean, cov, truth), 1e-4, 1e-5)


def test_integers_and_errors_whose_squares_overflow():
    assert_close(metrics.rmse(np.uint8([[[1]]]), torch.tensor([[[4]]], dtype=torch.uint8)), 3.0)
    assert_close(metrics.rmse(torch.zeros(1, 1, 1), torch.full((1, 1, 1), 1e30)), 1e30, 0, 1e-6)
    assert_close(likelihood([[[0]]], [[[[4]]]], [[[1]]]), norm(0, 2).logpdf(1), 1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lengths": [2]}, "lengths must be 5 whole"),
        ({"lengths": [[2]] * 5}, "lengths must be 5 whole"),
        ({"lengths": [2.5] * 5}, "lengths must be 5 whole"),
        ({"lengths": [-1, 4, 4, 4, 4]}, "lengths must be 5 whole"),
        ({"components": [False, True]}, "components must be numbers"),
        ({"angles": np.array([True, False])}, "angles must be numbers"),
        ({"truth": np.zeros((1, 4, 2))}, "share a shape"),
        ({"truth": np.zeros((5, 4, 2), complex)}, "real vectors"),
        ({"cov": np.eye(2)}, "cov must have shape"),
        ({"cov": None}, "keep_cov=False"),
    ],
)
def test_nothing_is_broadcast_or_guessed(change, message):
    with pytest.raises(ti.InputError, match=message):
        metrics.anees(**dict(zip(("mean", "cov", "truth"), example(), strict=True)) | change)


@pytest.mark.parametrize("score", WITH_COV)
@pytest.mark.parametrize(
    "wrong",
    [[[1, 2], [2, 1]], [[1e8, 0], [0, -1]], [[np.inf, 0], [0, 1]], [[1, 0.9], [0, 1]], [[0, 1], [1, 0]]],
)
def test_a_matrix_that_is_no_covariance_spoils_its_step_aloud(score, wrong):
    mean, cov, truth = example()
    cov[1, 3] = wrong
    with pytest.warns(RuntimeWarning, match=r"positive semi-definite at 1 .* cov\[1, 3\]"):
        assert score(mean, np.float32(cov), truth, per_step=True).isnan().tolist() == [False, False, False, True]
    assert score(mean, cov, truth, lengths=[4, 3, 4, 4, 4]).isfinite()


def test_an_error_counts_where_rounding_left_a_singular_covariance_indefinite():
    cov = [[[[1.0, 1.000001], [1.000001, 1.0]]]]
    assert metrics.anees([[[0, 0]]], cov, [[[1, -1]]]) > 1000
    assert_close(metrics.anees([[[0, 0]]], cov, [[[1, 1]]]), 0.5, 1e-3)


def test_the_bounds_take_arrays():
    system = random_walk()
    data = ti.simulate(system, ti.KF(system), 3, 4, seed=0)
    arrays = ti.Trajectories(**{name: getattr(data, name).numpy() for name in ("x", "y", "xhat", "a")}, lengths=[4] * 3)
    assert_close(metrics.rcrlb(system, arrays), metrics.rcrlb(system, data))
    assert_close(*(metrics.inverse_rcrlb(system, ti.KF(system), runs) for runs in (arrays, data)))
    with pytest.raises(ti.InputError, match="y must have shape"):
        metrics.rcrlb(system, replace(data, y=data.y[:1]))


@pytest.mark.parametrize("score", SCORES)
def test_masked_and_missing_labels_are_left_out(score):
    mean, cov, truth = example()
    hidden = np.zeros(truth.shape, bool)
    hidden[2, 3, 0] = True
    expected = score(mean, cov, truth, lengths=[4, 4, 3, 4, 4])
    assert_close(score(mean, cov, np.ma.array(np.where(hidden, -999, truth), mask=hidden)), expected)
    frames = [pd.DataFrame(run, dtype="Float64") for run in np.where(hidden, np.nan, truth)]
    assert_close(score(mean, cov, frames), expected)
