"""Vectors in which some components are angles."""

import math
from collections.abc import Iterable
from itertools import accumulate
from numbers import Integral

import torch
from torch import Tensor

from torchinv.core.arrays import moved
from torchinv.core.errors import InputError
from torchinv.core.linalg import matmul
from torchinv.core.shortcuts import surely_finite
from torchinv.core.tensors import take


class Space:
    """Arithmetic on vectors of length `dim`, whose components `angles` are in radians and wrap at pi."""

    def __init__(self, dim: int, angles: Iterable[int] = ()) -> None:
        self.dim = dim
        self.angles = tuple(int(index) if isinstance(index, Integral) else index for index in angles)
        if not all(isinstance(index, int) and 0 <= index < dim for index in self.angles):
            raise InputError(f"Angles must be component numbers from 0 to {dim - 1}, got {list(self.angles)}.")

    @classmethod
    def joined(cls, *spaces: "Space") -> "Space":
        """The space of vectors from each, end to end."""
        starts = [0, *accumulate(space.dim for space in spaces)]
        return cls(
            starts[-1], [start + index for start, space in zip(starts, spaces, strict=False) for index in space.angles]
        )

    def wrap(self, vector: Tensor) -> Tensor:
        if not self.angles:
            return vector
        turns = [2 * math.pi * (index in self.angles) for index in range(self.dim)]
        turn = moved(torch.tensor(turns, dtype=vector.dtype), vector.device)
        return vector - turn * torch.round(vector.detach() / (2 * math.pi))

    def residual(self, observation: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor]:
        """The wrapped difference, zero where the observation is NaN, and the mask of observed components."""
        difference, observed = self.masked_residual(observation, prediction)
        return difference, torch.ones_like(observation, dtype=torch.bool) if observed is None else observed

    def masked_residual(self, observation: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor | None]:
        """The same, with no mask if all are surely observed."""
        if observation.shape[-1:] != (self.dim,):
            raise InputError(f"Expected {self.dim} observed components, got shape {tuple(observation.shape)}.")
        if surely_finite(observation):
            return self.wrap(observation - prediction), None
        observed = ~observation.isnan()
        # The NaN goes before any arithmetic: masking only the result would still give NaN gradients.
        difference = self.wrap(torch.where(observed, observation, 0.0) - prediction)
        return torch.where(observed, difference, 0.0), observed

    def unwrap(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """Move the angles of `points` (..., N, dim) by whole turns, to within half a turn of their centre."""
        if not self.angles:
            return points
        centre = points[..., :1, :] if weights is None else take(points, weights.argmax(-1, keepdim=True))
        # The first reference is one of the points, and may lie at the edge of the cloud.
        centre = centre + _average(self.wrap(points - centre), weights).unsqueeze(-2)
        return centre + self.wrap(points - centre)

    def mean(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        return self.wrap(_average(self.unwrap(points, weights), weights))

    def centre(self, points: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean of `points` (..., N, dim), and each point's offset from it."""
        points = self.unwrap(points, weights)
        mean = _average(points, weights)
        return self.wrap(mean), points - mean.unsqueeze(-2)


def _average(points: Tensor, weights: Tensor | None) -> Tensor:
    return points.mean(-2) if weights is None else matmul(weights.unsqueeze(-2), points).squeeze(-2)
