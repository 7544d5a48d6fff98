"""Transforms that evaluate the function at a fixed set of weighted points."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchinv.core.errors import InputError, require_count
from torchinv.core.linalg import Whitener, cholesky, matmul, weighted_cov, whitener
from torchinv.core.space import Space
from torchinv.core.transforms import Affine, Function, Transform

MAX_POINTS = 100_000
Nodes = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class PointRule(Transform):
    """Statistical linear regression on points mean + L node, where L L' = cov."""

    # Not functools.cache, which torch.compile would bypass, to trace SciPy.
    _known: dict[int, Nodes] = field(default_factory=dict, init=False, repr=False, compare=False)

    @abstractmethod
    def nodes(self, dim: int) -> Nodes:
        """Points (N, dim) and weights (N,) that integrate against the standard normal."""

    def evaluations(self, dim: int) -> int:
        return len(self._cached_nodes(dim)[1])

    def offsets(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The points' offsets from the mean (..., N, dim) and their weights (..., N)."""
        nodes, weights = (torch.from_numpy(values).to(factor) for values in self._cached_nodes(factor.shape[-1]))
        offsets = matmul(nodes, factor.mT)
        return offsets, weights.expand(offsets.shape[:-1])

    def __call__(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Affine:
        white = whitener(cov.expand(*mean.shape, -1))
        offsets, weights = self.offsets(white.factor)
        return regress(offsets, white, function(mean.unsqueeze(-2) + offsets), weights, space)

    def mean(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Tensor:
        offsets, weights = self.offsets(cholesky(cov.expand(*mean.shape, -1)))
        return space.mean(function(mean.unsqueeze(-2) + offsets), weights)

    def _cached_nodes(self, dim: int) -> Nodes:
        if dim not in self._known:
            self._known[dim] = self.nodes(dim)
        return self._known[dim]


def regress(offsets: Tensor, white: Whitener, outputs: Tensor, weights: Tensor, space: Space) -> Affine:
    """The least-squares affine model of `outputs`, given centred inputs `offsets` that `white` whitens."""
    value, deviations = space.centre(outputs, weights)
    standard = matmul(offsets, white.matrix.mT)
    loading = matmul((weights.unsqueeze(-1) * deviations).mT, standard)
    unexplained = deviations - matmul(standard, loading.mT)
    return Affine(value, matmul(loading, white.matrix), weighted_cov(unexplained, weights))


def _axes(dim: int) -> np.ndarray:
    return np.concatenate([np.eye(dim), -np.eye(dim)])


def product_rule(line: Nodes, dim: int, alternative: str) -> Nodes:
    """Every combination of the nodes of a one-dimensional rule."""
    nodes, weights = line
    if len(nodes) ** dim > MAX_POINTS:
        raise InputError(
            f"A rule of order {len(nodes)} in {dim} dimensions has {len(nodes)}^{dim} = {len(nodes) ** dim:,} "
            f"points, and the limit is {MAX_POINTS:,}. {alternative}"
        )
    index = np.arange(len(nodes) ** dim)[:, None] // len(nodes) ** np.arange(dim) % len(nodes)
    return nodes[index], (weights / weights.sum())[index].prod(1)


@dataclass(frozen=True)
class Unscented(PointRule):
    """Julier's 2n + 1 points, exact to degree 3."""

    kappa: float

    def nodes(self, dim: int) -> Nodes:
        if not isinstance(self.kappa, int | float) or not -dim < self.kappa < math.inf:
            raise InputError(f"kappa must be a number above {-dim}, got {self.kappa!r}.")
        size = dim + self.kappa
        weights = np.array([self.kappa] + [0.5] * 2 * dim) / size
        return np.concatenate([np.zeros((1, dim)), size**0.5 * _axes(dim)]), weights


@dataclass(frozen=True)
class Cubature(PointRule):
    """The spherical-radial rule's 2n points, exact to degree 3."""

    def nodes(self, dim: int) -> Nodes:
        return dim**0.5 * _axes(dim), np.full(2 * dim, 0.5 / dim)


@dataclass(frozen=True)
class GaussHermite(PointRule):
    """order^n points, exact to degree 2 order - 1 in each component."""

    order: int

    def nodes(self, dim: int) -> Nodes:
        from scipy.special import roots_hermitenorm

        line = roots_hermitenorm(require_count("order", self.order, minimum=2))
        return product_rule(line, dim, f"Lower the order, or use the CQKF, which has {2 * dim * self.order} points.")


@dataclass(frozen=True)
class CubatureQuadrature(PointRule):
    """2n directions at `order` Gauss-Laguerre radii: exact to degree 3, and to 4 order - 2 in the radius."""

    order: int

    def nodes(self, dim: int) -> Nodes:
        from scipy.special import roots_genlaguerre

        roots, weights = roots_genlaguerre(require_count("order", self.order), dim / 2 - 1)
        if not np.isfinite(weights).all():
            raise InputError(f"The Gauss-Laguerre weights overflow in {dim} dimensions. Use the CKF.")
        nodes = np.sqrt(2 * roots)[:, None, None] * _axes(dim)
        return nodes.reshape(-1, dim), np.repeat(weights / weights.sum(), 2 * dim) / (2 * dim)
