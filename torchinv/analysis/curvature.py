"""What the curvature of a log-likelihood says about its peak."""

from typing import NamedTuple

import torch
from torch import Tensor

INVOLVED = 0.02  # A coordinate with a smaller part in a ridge's direction counts as known.


class Curvature:
    """Minus the Hessian, split into the directions that the data determine and those that they do not.

    It is scaled to a unit diagonal first, so that units do not matter.

    Args:
        flat: The coordinates that have no effect on their own. They count as fixed.
        resolution: Scaled curvatures below this cannot be told from zero.
    """

    def __init__(self, matrix: Tensor, flat: Tensor, resolution: float) -> None:
        self.matrix, self.flat, self.resolution = matrix, flat, resolution
        scales = matrix.diagonal()[~flat].abs().rsqrt()
        self._values, vectors = torch.linalg.eigh(scales[:, None] * matrix[~flat][:, ~flat] * scales)
        self._scaled = matrix.new_zeros(len(matrix), len(scales))
        self._scaled[~flat] = vectors
        self._directions = torch.zeros_like(self._scaled)
        self._directions[~flat] = scales[:, None] * vectors
        self._is_known = self._values > resolution

    @property
    def rank(self) -> int:
        return int(self._is_known.sum())

    @property
    def whitening(self) -> Tensor:
        """Directions, as columns, each about one standard error long."""
        return self._directions * self._values.abs().clamp_min(self.resolution).rsqrt()

    @property
    def upward(self) -> Tensor:
        """Directions, as columns, in which this is no peak."""
        return self.whitening[:, self._values < -self.resolution]

    @property
    def inverse(self) -> Tensor:
        """Within the directions that the data determine."""
        known = self.whitening[:, self._is_known]
        return known @ known.T

    def gain(self, gradient: Tensor) -> float:
        """What a Newton step would add to the log-likelihood."""
        return float((gradient @ self.whitening).square().sum() / 2)

    def ridges(self) -> list[list[int]]:
        """Sets of coordinates that can change together without any effect."""
        null = self._scaled[:, ~self._is_known]
        linked = (null @ null.T).abs() > INVOLVED**2
        sets: list[set[int]] = []
        for index in linked.diagonal().nonzero().flatten().tolist():
            own = set((linked[index] & linked.diagonal()).nonzero().flatten().tolist())
            sets = [one for one in sets if not one & own] + [own.union(*(one for one in sets if one & own))]
        return sorted(map(sorted, sets))


class Peak(NamedTuple):
    """Where a search ended."""

    point: Tensor
    log_likelihood: float
    curvature: Curvature
    score_products: Tensor  # the sum over runs of the outer product of each run's gradient
    converged: bool
    sampling_cov: Tensor | None = None  # of `point`, from the filter's own random draws
    log_likelihood_error: float | None = None
