import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchinv as ti
from helpers import assert_close, double, seeded

AT = ti.Step(1)
PEERS = [
    (ti.Gaussian(0.5, 4.0), stats.norm(0.5, 2.0)),
    (ti.Laplace(0.5, 2.0), stats.laplace(0.5, 2.0)),
    (ti.StudentT(0.5, 2.0, df=5), stats.t(5, 0.5, 2.0)),
    (ti.Uniform(0.5, 2.0), stats.uniform(-1.5, 4.0)),
]


@pytest.mark.parametrize(("ours", "peer"), PEERS)
def test_draws_density_and_variance_match_scipy(ours, peer):
    ours, like = ours.double(), torch.zeros(20_000, 2, dtype=torch.float64)
    draws = ours.sample(like, ti.Step(1, generator=seeded()))
    assert stats.kstest(draws.flatten().numpy(), peer.cdf).pvalue > 1e-3
    assert_close(ours.covariance(like, AT), peer.var() * np.eye(2))
    values = double([[0.3, 9.0], [-3.0, 9.0]])
    assert_close(ours.log_prob(values, torch.tensor([True, False]), AT), peer.logpdf([0.3, -3.0]))


def test_mixture():
    mixture = ti.Mixture([3, 1], [ti.Gaussian([0.0, 0.0], 1.0), ti.Gaussian([4.0, -4.0], 9.0)]).double()
    like = torch.zeros(200_000, 2, dtype=torch.float64)
    draws, cov = mixture.sample(like, AT), [[6.0, -3.0], [-3.0, 6.0]]
    assert_close(mixture.expectation(), [1.0, -1.0])
    assert_close(mixture.covariance(like, AT), cov)
    assert_close(draws.T.cov(), cov, atol=0.15)
    expected = np.log(0.75 * stats.norm(0, 1).pdf(2.0) + 0.25 * stats.norm(4, 3).pdf(2.0))
    assert_close(mixture.log_prob(double([2.0, 0.0]), torch.tensor([True, False]), AT), expected)


def test_a_singular_gaussian_draws_on_its_line():
    draws = ti.Gaussian(0.0, [[1.0, 2.0], [2.0, 4.0]]).sample(torch.zeros(5000, 2), AT)
    assert_close(draws[:, 1], 2 * draws[:, 0], atol=1e-5)
    assert_close(draws[:, 0].std(), 1.0, atol=0.05)


@pytest.mark.parametrize("broken", [-2.0, [[1.0, 3.0], [3.0, 1.0]]])
def test_a_learned_covariance_stays_psd(broken):
    parameter = nn.Parameter(torch.eye(2) if isinstance(broken, list) else torch.tensor(1.0))
    noise = ti.Gaussian(0.0, parameter)
    parameter.data = torch.tensor(broken)
    cov = noise.covariance(torch.zeros(2), AT)
    assert_close(torch.linalg.eigvalsh(cov).min(), 2.0, atol=1e-5)
    assert torch.autograd.grad(cov.sum(), parameter)[0].isfinite().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ti.Gaussian(0.0, -1.0), "cannot be negative"),
        (lambda: ti.Gaussian(0.0, [[1.0, 2.0], [2.0, 1.0]]), "positive semi-definite"),
        (lambda: ti.Gaussian(0.0, [[1.0, 0.5], [0.0, 1.0]]), "symmetric"),
        (lambda: ti.Gaussian([0.0, 0.0], [1.0, 1.0, 1.0]), "3 components, expected 2"),
        (lambda: ti.Gaussian(float("nan"), 1.0), "finite"),
        (lambda: ti.Laplace(0.0, 0.0), "scale must be positive"),
        (lambda: ti.StudentT(0.0, 1.0, df=2).covariance(torch.zeros(1), AT), "no finite variance"),
        (lambda: ti.Mixture([1.0], [ti.Gaussian(0.0, 1.0)] * 2), "as many positive weights"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ti.InputError, match=message):
        make()
