"""Batched algebra on covariance matrices, which may be singular."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

LOG_2PI = math.log(2 * math.pi)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def symmetrise(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer @ inner @ outer', exactly symmetric."""
    return symmetrise(outer @ inner @ outer.mT)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def weighted_cov(offsets: Tensor, weights: Tensor) -> Tensor:
    """The second moment of `offsets` (..., N, n) under `weights` (..., N)."""
    return symmetrise((weights.unsqueeze(-1) * offsets).mT @ offsets)


def block_diagonal(first: Tensor, second: Tensor) -> Tensor:
    before, after = first.shape[-1], second.shape[-1]
    return pad(first, (0, after, 0, after)) + pad(second, (before, 0, before, 0))


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def is_constant(matrices: Tensor) -> bool:
    """Whether all matrices of a batch are the same, up to rounding."""
    batch = matrices.reshape(-1, *matrices.shape[-2:])
    return torch.allclose(batch, batch[:1], rtol=1e-4, atol=1e-6 * float(batch.abs().max()))


def normal_log_prob(standard: Tensor, std: Tensor | None = None) -> Tensor:
    """Per component, the log-density of a normal value that lies `standard` deviations from its mean."""
    log_density = -(standard.square() + LOG_2PI) / 2
    return log_density if std is None else log_density - std.log()


def safe_sqrt(variance: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero rather than infinite."""
    zero = variance <= 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, variance).sqrt())


def cholesky(cov: Tensor) -> Tensor:
    """Lower triangular L with L L' = cov, for any positive semi-definite `cov`.

    A component that the earlier ones determine, up to rounding, gets a zero column. There is no jitter, so
    the result does not depend on units. A matrix with a NaN gives NaN, and leaves its batch alone.
    """
    dim = cov.shape[-1]
    if dim == 1:
        return safe_sqrt(cov)
    noise_floor = dim * torch.finfo(cov.dtype).eps * diagonal(cov).detach().abs()
    factor, failed = torch.linalg.cholesky_ex(cov)
    if not failed.any() and (diagonal(factor).square() > noise_floor).all():
        return factor
    columns = []
    for j in range(dim):
        pivot = cov[..., j, j, None]
        dependent = pivot <= noise_floor[..., j, None]
        column = torch.where(dependent, 0.0, cov[..., j] * torch.where(dependent, 1.0, pivot).rsqrt())
        cov = cov - column.unsqueeze(-1) * column.unsqueeze(-2)
        columns.append(column)
    return torch.stack(columns, -1).tril()


class Whitener(NamedTuple):
    """Maps a Gaussian's residuals to independent standard normals."""

    matrix: Tensor  # (..., m, m), with zero rows and columns for the components left out
    log_normaliser: Tensor  # (...)
    factor: Tensor  # (..., m, m), the Cholesky factor that `matrix` inverts

    def to(self, like: Tensor) -> "Whitener":
        return Whitener(*(field.to(like) for field in self))

    def divide(self, matrix: Tensor) -> Tensor:
        """matrix @ cov^-1, in two halves, which is far more accurate than through `precision`."""
        return (matrix @ self.matrix.mT) @ self.matrix

    @property
    def precision(self) -> Tensor:
        return self.matrix.mT @ self.matrix

    def distance(self, residual: Tensor) -> Tensor:
        """The squared Mahalanobis distance."""
        return matvec(self.matrix, residual).square().sum(-1)

    def log_prob(self, residual: Tensor) -> Tensor:
        return -self.distance(residual) / 2 - self.log_normaliser


def whitener(cov: Tensor, observed: Tensor | None = None) -> Whitener:
    """Whiten N(0, cov) over the `observed` components, leaving out those that the others determine."""
    if observed is not None:
        hidden = ~(observed.unsqueeze(-1) & observed.unsqueeze(-2))
        cov = torch.where(hidden, identity_like(cov), cov)
    root = cholesky(cov)
    used = diagonal(root) != 0
    factor = root + torch.diag_embed(~used)
    if observed is not None:
        used = used & observed
    if cov.shape[-1] == 1:
        inverse = factor.reciprocal()
    else:
        inverse = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    log_normaliser = ((diagonal(factor).log() + LOG_2PI / 2) * used).sum(-1)
    return Whitener(inverse * used.unsqueeze(-1), log_normaliser, root)
