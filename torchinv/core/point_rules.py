"""Transforms that evaluate the function at a fixed set of weighted points."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchinv.core.arrays import moved
from torchinv.core.axes import Axes
from torchinv.core.errors import AccuracyWarning, InputError, require_count
from torchinv.core.factor import EPSILON, Covariance, Factor, dense
from torchinv.core.linalg import Whitener, cholesky, diagonal, matmul, weighted_cov, whitener
from torchinv.core.precision import in_doubt
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.transforms import Affine, Function, Transform

MAX_POINTS = 100_000
REFINEMENTS = 2
CLOSE = 1 / 256  # the share of a point's offset at which a function that wraps is tried
MAX_BEND = 0.2  # in radians: how far from that line its values may lie
Nodes = tuple[np.ndarray, np.ndarray]


class Centred(NamedTuple):
    """The mean of some values at a rule's points, and offsets whose weighted second moment is their covariance."""

    mean: Tensor  # (..., m)
    offsets: Tensor  # (..., N, m)
    weights: Tensor  # (..., N)


@dataclass(frozen=True)
class PointRule(Transform):
    """Statistical linear regression on points mean + L node, where L L' = cov."""

    needs_float64 = False

    # Not functools.cache, which torch.compile would bypass, to trace SciPy.
    _known: dict[int, Nodes] = field(default_factory=dict, init=False, repr=False, compare=False)
    _reaches: dict[int, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    @abstractmethod
    def nodes(self, dim: int) -> Nodes:
        """Points (N, dim) and weights (N,) that integrate against the standard normal."""

    def evaluations(self, dim: int) -> int:
        return len(self._cached_nodes(dim)[1])

    def offsets(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The points' offsets from the mean (..., N, dim) and their weights (..., N)."""
        known = self._cached_nodes(factor.shape[-1])
        nodes, weights = (moved(torch.from_numpy(values).to(factor.dtype), factor.device) for values in known)
        offsets = matmul(nodes, factor.mT)
        return offsets, weights.expand(offsets.shape[:-1])

    def reach(self, dim: int) -> float:
        """How many standard deviations from the mean the points that carry the variance lie."""
        self._cached_nodes(dim)
        return self._reaches[dim]

    def __call__(self, function: Function, mean: Tensor, cov: Covariance, space: Space) -> Affine:
        white = whitener(cov.expand(*mean.shape, -1))
        if self._paired is not None and not isinstance(cov, Factor):
            model = self._paired.model(lambda offsets: _unwrapped(function, mean, offsets, space), white)
            return model._replace(value=space.wrap(model.value))
        offsets, weights = self.offsets(white.factor)
        outputs = _unwrapped(function, mean, offsets, space)
        model = self.regress(self._inputs(offsets, weights), white, outputs, weights, Space(space.dim), cov)
        return model._replace(value=space.wrap(model.value))

    def mean(self, function: Function, mean: Tensor, cov: Covariance, space: Space) -> Tensor:
        offsets, weights = self.offsets(cholesky(cov.expand(*mean.shape, -1)))
        return space.wrap(self._average(_unwrapped(function, mean, offsets, space), weights))

    def centred(self, values: Tensor, weights: Tensor, space: Space) -> Centred:
        """Of `values` (..., N, m) at the points that have these `weights`."""
        return Centred(*space.centre(values, weights), weights)

    def regress(
        self, inputs: Tensor, white: Whitener, outputs: Tensor, weights: Tensor, space: Space, cov: Covariance
    ) -> Affine:
        """The least-squares affine model of `outputs`, given the `centred` offsets of inputs that `white` whitens.

        If their `cov` is a square root, the residuals are fitted again, since the rounding of far points swamps the
        slope along a thin direction.
        """
        value, deviations, weights = self.centred(outputs, weights, space)
        standard = matmul(inputs, white.matrix.mT)

        def loading_of(values: Tensor) -> Tensor:
            return matmul((weights.unsqueeze(-1) * values).mT, standard)

        loading = loading_of(deviations)
        slope = matmul(loading, white.matrix)
        if not isinstance(cov, Factor):
            return Affine(value, slope, weighted_cov(deviations - matmul(standard, loading.mT), weights))
        for _ in range(REFINEMENTS):
            slope = slope + matmul(loading_of(deviations - matmul(inputs, slope.mT)), white.matrix)
        unexplained = deviations - matmul(inputs, slope.mT)
        rounding = 16 * EPSILON * (outputs.abs() + matmul(inputs.abs(), slope.mT.abs())).amax(-2, keepdim=True)
        return Affine(value, slope, weighted_cov(unexplained * (unexplained.abs() > rounding), weights))

    def around(self, inner: Transform, dim: int) -> "PointRule":
        """This rule, for a function that itself applies `inner` in `dim` dimensions."""
        return self

    def require_resolved(self, name: str, function: Function, x: Tensor) -> None:
        """Refuse a function whose rounding, near the probe states x, would swamp the distance between the points."""

    @property
    def _paired(self) -> Axes | None:
        """The same rule in a cheaper form, if it has one."""
        return None

    def _average(self, values: Tensor, weights: Tensor) -> Tensor:
        return Space(values.shape[-1]).mean(values, weights)

    def _inputs(self, offsets: Tensor, weights: Tensor) -> Tensor:
        """The points' own offsets, in the form that `centred` gives."""
        return offsets

    def _cached_nodes(self, dim: int) -> Nodes:
        if dim not in self._known:
            nodes, weights = self._known[dim] = self.nodes(dim)
            self._reaches[dim] = float(weights @ nodes[:, 0] ** 4) ** 0.5
        return self._known[dim]


def point_out_wrapping(
    transform: Transform, cov: Covariance, dim: int, angles: Sequence[int], at: Step, limit: float = 0.9 * math.pi
) -> None:
    """Warn if a rule in `dim` dimensions puts its points so far along `angles` that they come round again."""
    if not isinstance(transform, PointRule) or not angles:
        return
    if in_doubt(at, diagonal(dense(cov))[..., list(angles)] > (limit / transform.reach(dim)) ** 2):
        warnings.warn(
            "An angle is so uncertain that the sigma points wrap around the circle, and the filter may ignore or "
            "misread its data. Narrow that angle's prior or noise, or use a particle or Gaussian-sum filter.",
            AccuracyWarning,
            stacklevel=2,
        )


def _unwrapped(function: Function, mean: Tensor, offsets: Tensor, space: Space) -> Tensor:
    """The function at each point, with the whole turns put back that it has wrapped away.

    An angle lies within half a turn of its value at the mean, unless the function is linear but for its wrapping.
    Points close to the mean show that, and then tell how many turns each of the others has made.
    """
    mean, count = mean.unsqueeze(-2), offsets.shape[-2]
    if not space.angles:
        return function(mean + offsets)
    points = mean + torch.cat([offsets, offsets.detach() * CLOSE, torch.zeros_like(mean)], -2)
    far, close, centre = function(points).split([count, count, 1], -2)
    centre = centre.detach()
    changes, straight = space.wrap(far - centre), space.wrap(close.detach() - centre) / CLOSE
    misfits = space.wrap(changes.detach() - straight)
    is_linear = misfits.abs().amax(-2, keepdim=True) < MAX_BEND
    turns = torch.round((straight + misfits - changes.detach()) / math.tau) * is_linear  # none for a plain number
    return centre + changes + math.tau * turns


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
        if not isinstance(self.kappa, Real) or not -dim < self.kappa < math.inf:
            raise InputError(f"kappa must be a number above {-dim}, got {self.kappa!r}.")
        size = dim + self.kappa
        weights = np.array([self.kappa] + [0.5] * 2 * dim) / size
        return np.concatenate([np.zeros((1, dim)), size**0.5 * _axes(dim)]), weights

    @property
    def _paired(self) -> Axes | None:
        return Axes(float(self.kappa), has_centre=True) if type(self) is Unscented else None


@dataclass(frozen=True)
class Cubature(PointRule):
    """The spherical-radial rule's 2n points, exact to degree 3."""

    def nodes(self, dim: int) -> Nodes:
        return dim**0.5 * _axes(dim), np.full(2 * dim, 0.5 / dim)

    @property
    def _paired(self) -> Axes | None:
        return Axes(0.0, has_centre=False) if type(self) is Cubature else None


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
