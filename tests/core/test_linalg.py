import pytest
import torch
from scipy.stats import multivariate_normal

from helpers import assert_close, double
from torchinv.core.linalg import cholesky, whitener


@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (1, 0), (3, 3), (3, 2), (6, 1), (4, 0)])
def test_cholesky_reproduces_any_psd_matrix(dim, rank):
    root = torch.randn(20, dim, rank, dtype=torch.float64)
    factor = cholesky(root @ root.mT)
    assert_close(factor @ factor.mT, root @ root.mT, atol=1e-9)
    assert torch.equal(factor, factor.tril())


def test_cholesky_does_not_depend_on_units():
    scale = double([1e-9, 1.0, 1e9])
    correlation = double([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
    assert_close(cholesky(correlation * scale.outer(scale)) / scale[:, None], torch.linalg.cholesky(correlation))


def test_gradient_through_a_singular_matrix():
    def rebuilt(root):
        factor = cholesky(torch.block_diag(root @ root.mT, root.new_zeros(1, 1)))
        return factor.sum()

    assert torch.autograd.gradcheck(rebuilt, torch.randn(2, 2, dtype=torch.float64, requires_grad=True))


def test_a_nan_matrix_stays_nan_and_spares_its_batch():
    cov = torch.stack([torch.eye(2), torch.full((2, 2), torch.nan)])
    distance = whitener(cov).distance(torch.ones(2, 2))
    assert distance[0] == 2
    assert distance[1].isnan()


def test_unobserved_components_are_marginalised():
    root, residual = torch.randn(4, 4, dtype=torch.float64), torch.randn(4, dtype=torch.float64)
    cov, seen = root @ root.mT, torch.tensor([True, False, True, True])
    expected = multivariate_normal(cov=cov[seen][:, seen].numpy()).logpdf(residual[seen].numpy())
    assert_close(whitener(cov, seen).log_prob(residual), expected)
