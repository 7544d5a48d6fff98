import math

import pytest
import torch

from helpers import assert_close, double
from torchinv import InputError
from torchinv.metrics import anees, coverage, nci, rmse, time_averaged_rmse
from torchinv.metrics.errors import Terms


def test_rmse_skips_padding_and_unlabelled_steps():
    truth = double([[[3, 4], [torch.nan, 0]], [[0, 0], [100, 100]]])
    assert_close(rmse(torch.zeros_like(truth), truth, lengths=torch.tensor([2, 1])), (25 / 2) ** 0.5)
    assert_close(rmse(torch.zeros_like(truth), truth, lengths=[2, 1], components=[1]), (16 / 3) ** 0.5)


def test_rmse_wraps_angles():
    assert_close(rmse(double([[[math.pi - 0.1]]]), double([[[0.1 - math.pi]]]), angles=[0]), 0.2)


def test_a_nan_estimate_is_not_skipped():
    assert rmse(double([[[torch.nan], [0]]]), double([[[0], [0]]])).isnan()


@pytest.mark.parametrize("understated", [1.0, 10.0, 0.1])
def test_nci_is_the_overconfidence_in_decibels(understated):
    root = double([[[1, 0], [1, 1]], [[5, 0], [-3, 2]]])
    truth = (root @ torch.randn(20_000, 2, 2, 1, dtype=torch.float64)).squeeze(-1)
    cov = (root @ root.mT / understated).expand(20_000, -1, -1, -1)
    assert_close(nci(torch.zeros_like(truth), cov, truth), 10 * math.log10(understated), atol=0.1)


def test_pooled_nci_serves_a_single_run():
    truth = 2 * torch.randn(1, 20_000, 2, dtype=torch.float64)
    cov = torch.eye(2, dtype=torch.float64).expand(1, 20_000, 2, 2)
    assert_close(nci(torch.zeros_like(truth), cov, truth, pooled=True), 10 * math.log10(4), atol=0.1)


def test_refusals():
    with pytest.raises(InputError, match="share a shape"):
        rmse(torch.zeros(2, 3, 1), torch.zeros(2, 3, 2))
    with pytest.raises(InputError, match="nothing to score"):
        rmse(torch.zeros(1, 1, 1), torch.full((1, 1, 1), torch.nan))
    with pytest.raises(InputError, match="pooled=True"):
        nci(torch.zeros(1, 5, 2), torch.eye(2).expand(1, 5, 2, 2), torch.ones(1, 5, 2))


def test_curves_over_time():
    truth = double([[[3], [1], [5]], [[3], [7], [99]]])
    mean, lengths = torch.zeros_like(truth), [3, 2]
    assert_close(rmse(mean, truth, per_step=True, lengths=lengths), [3, 5, 5])
    assert_close(time_averaged_rmse(mean, truth, lengths=lengths).square(), [9, 17, 93 / 5])


def test_anees_and_coverage_of_chosen_components_and_angles():
    truth = torch.randn(5000, 8, 3, dtype=torch.float64) * double([0.1, 0.2, 50]) + double([math.pi, 0, 0])
    truth[..., 0] = torch.remainder(truth[..., 0] + math.pi, 2 * math.pi) - math.pi
    mean, cov = double([math.pi, 0, 0]).expand_as(truth), 0.01 * torch.eye(3, dtype=torch.float64).expand(5000, 8, 3, 3)
    assert_close(anees(mean, cov, truth, angles=[0], components=[0, 1]), (1 + 4) / 2, atol=0.05)
    assert_close(coverage(mean, cov, truth, angles=[0], components=[0]), 0.9, atol=0.01)
    assert_close(coverage(mean, cov, truth, 0.9545, components=[1]), 0.6827, atol=0.01)
    assert_close(nci(mean, cov, truth, angles=[0], components=[0]), 0.0, atol=0.1)


def test_the_standard_error_is_that_of_the_runs_means():
    values = torch.randn(50, 7, dtype=torch.float64) + torch.randn(50, 1)
    assert_close(Terms(values, torch.ones(50, 7, dtype=torch.bool)).standard_error(), values.mean(1).std() / 50**0.5)


def test_one_blow_up_leaves_the_other_steps_alone():
    truth = torch.ones(10, 2, 1)
    truth[0, 1] = 1e8
    assert_close(anees(0 * truth, torch.ones(10, 2, 1, 1), truth, per_step=True)[0], 1.0, atol=1e-5)
