"""Ways to push a Gaussian through a function. Each yields an affine model for the Kalman equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.factor import Covariance, Factor, dense
from torchinv.core.jacobians import Function as Function
from torchinv.core.jacobians import value_and_jacobian as value_and_jacobian
from torchinv.core.linalg import block_diagonal, diagonal, matmul, sandwich, symmetric_sum
from torchinv.core.space import Space


class Affine(NamedTuple):
    """output = value + slope (input - the input's mean) + N(0, noise_cov)."""

    value: Tensor  # (..., m)
    slope: Tensor  # (..., m, n)
    noise_cov: Tensor  # (..., m, m), which includes the part of the function that no slope explains
    curvature: Tensor | None = None  # (..., m, n, n), each Hessian times the input's covariance

    def output_cov(self, input_cov: Covariance) -> Covariance:
        if isinstance(input_cov, Factor) or isinstance(self.noise_cov, Factor):
            return sandwich(self.slope, input_cov) + self.noise_cov
        return symmetric_sum(self.noise_cov, matmul(self.slope, input_cov), self.slope.mT)

    def plus_noise(self, cov: Tensor) -> "Affine":
        return Affine(self.value, self.slope, self.noise_cov + cov, self.curvature)


class Transform(ABC):
    @abstractmethod
    def __call__(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Affine:
        """Model `function`, whose values lie in `space`, for an input N(mean, cov)."""

    def plus_noise(self, function: Function, mean: Tensor, cov: Tensor, space: Space, noise_cov: Tensor) -> Affine:
        """The model of `function` plus N(0, noise_cov). Whatever the transform, it may be given an axis of points."""
        return self(function, mean, cov, space).plus_noise(noise_cov)

    def mean(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Tensor:
        """The model's value alone."""
        return self(function, mean, cov, space).value

    def evaluations(self, dim: int) -> int:
        """At how many points it evaluates a function of `dim` components. Refuses a size that it cannot serve."""
        return 1

    def with_noise(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        state: tuple[Tensor, Tensor],
        noise: tuple[Tensor, Tensor],
        space: Space,
    ) -> Affine:
        """Model function(state, noise) as a function of the state. Both are given as (mean, cov)."""
        dim = state[0].shape[-1]
        joint = self(lambda both: function(both[..., :dim], both[..., dim:]), *stacked(state, noise), space)
        noise_cov = joint.noise_cov + sandwich(joint.slope[..., dim:], noise[1])
        curvature = None if joint.curvature is None else joint.curvature[..., :dim, :dim]
        return Affine(joint.value, joint.slope[..., :dim], noise_cov, curvature)


def stacked(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and covariance of two independent Gaussians, end to end."""
    second_mean = second[0].expand(*first[0].shape[:-1], second[1].shape[-1])
    return torch.cat([first[0], second_mean], -1), block_diagonal(first[1], second[1])


class FirstOrder(Transform):
    """The tangent at the mean."""

    def __call__(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Affine:
        value, slope = value_and_jacobian(function, mean)
        return Affine(space.wrap(value), slope, value.new_zeros(space.dim, space.dim))

    def plus_noise(self, function: Function, mean: Tensor, cov: Tensor, space: Space, noise_cov: Tensor) -> Affine:
        if type(self) is not FirstOrder:  # A subclass has a model of its own.
            return super().plus_noise(function, mean, cov, space, noise_cov)
        value, slope = value_and_jacobian(function, mean, outputs=space.dim)
        return Affine(space.wrap(value), slope, noise_cov)

    def mean(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Tensor:
        return space.wrap(function(mean))


class SecondOrder(Transform):
    """The exact moments of the second-order Taylor polynomial at the mean."""

    def __call__(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Affine:
        def with_slope(point: Tensor) -> Tensor:
            value, slope = value_and_jacobian(function, point)
            return torch.cat([value, slope.flatten(-2)], -1)

        values, slopes = value_and_jacobian(with_slope, mean)
        curvature = matmul(slopes[..., space.dim :, :].unflatten(-2, (space.dim, -1)), dense(cov).unsqueeze(-3))
        value = values[..., : space.dim] + diagonal(curvature).sum(-1) / 2
        return Affine(space.wrap(value), slopes[..., : space.dim, :], quadratic_cov(curvature, curvature), curvature)


def quadratic_cov(curvature: Tensor, other: Tensor) -> Tensor:
    """The covariance between the quadratic terms of two functions: trace(A_i B_j) / 2."""
    return matmul(curvature.flatten(-2), other.mT.flatten(-2).mT) / 2
