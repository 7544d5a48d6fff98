"""Ways to push a Gaussian through a function. Each yields an affine model for the Kalman equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchinv.core import unrolled
from torchinv.core.factor import Covariance, dense
from torchinv.core.linalg import block_diagonal, diagonal, matmul, sandwich
from torchinv.core.recomputation import sources
from torchinv.core.shortcuts import is_plain
from torchinv.core.space import Space

# Up to this many rows of a Jacobian, one backward pass each is faster than setting up vmap.
MAX_LOOPED_ROWS = 3
MAX_PLAIN_DIM = 8  # The same for plain autograd, whose passes cost less.

Function = Callable[[Tensor], Tensor]
"""Maps (*batch, ..., n) to (*batch, ..., m), each entry on its own."""


class Affine(NamedTuple):
    """output = value + slope (input - the input's mean) + N(0, noise_cov)."""

    value: Tensor  # (..., m)
    slope: Tensor  # (..., m, n)
    noise_cov: Tensor  # (..., m, m), which includes the part of the function that no slope explains
    curvature: Tensor | None = None  # (..., m, n, n), each Hessian times the input's covariance

    def output_cov(self, input_cov: Covariance) -> Covariance:
        return sandwich(self.slope, input_cov) + self.noise_cov

    def plus_noise(self, cov: Tensor) -> "Affine":
        return self._replace(noise_cov=self.noise_cov + cov)


class Transform(ABC):
    @abstractmethod
    def __call__(self, function: Function, mean: Tensor, cov: Tensor, space: Space) -> Affine:
        """Model `function`, whose values lie in `space`, for an input N(mean, cov)."""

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


def value_and_jacobian(function: Function, point: Tensor, draws: bool = False) -> tuple[Tensor, Tensor]:
    """`function` and its Jacobian (..., m, n), both differentiable in turn.

    Batch entries are independent, so m backward passes over the whole batch give every Jacobian. A function that
    `draws` random numbers is called exactly once.
    """
    if not draws and point.shape[-1] <= MAX_PLAIN_DIM and is_plain(point) and (found := _as_constants(function, point)):
        return found
    value, pull_back, *_ = torch.func.vjp(function, point)
    dim = value.shape[-1]
    if dim <= MAX_LOOPED_ROWS:
        return value, unrolled.from_rows([pull_back(_unit(value, index))[0] for index in range(dim)])
    basis = torch.eye(dim, dtype=value.dtype, device=value.device)
    # Not out_dims=-2: torch 2.13 crashes on a negative one if the function ignores its input.
    return value, torch.vmap(lambda row: pull_back(row.expand_as(value))[0])(basis).movedim(0, -2)


def _as_constants(function: Function, point: Tensor) -> tuple[Tensor, Tensor] | None:
    """The same by plain autograd, which has far less overhead. None if something may want their derivatives."""
    if torch.is_inference_mode_enabled() or point.is_inference():
        return None
    try:
        point = point.detach().requires_grad_()
    except RuntimeError:  # inside a transform of torch.func
        return None
    is_recording = torch.is_grad_enabled()
    with torch.enable_grad():
        value = function(point)
    if not value.requires_grad or value.shape[-1] > MAX_PLAIN_DIM or unpack_dual(value).tangent is not None:
        return None
    if is_recording and sources([value], [point]):
        return None
    constant = value.detach()
    rows = [
        torch.autograd.grad(value, point, _unit(constant, index), retain_graph=True, materialize_grads=True)[0]
        for index in range(value.shape[-1])
    ]
    return constant, unrolled.from_rows(rows)


def _unit(like: Tensor, index: int) -> Tensor:
    """Written out in full, because operations that broadcast along a short last axis are slow."""
    unit = torch.zeros_like(like)
    unit[..., index] = 1
    return unit
