"""Ways to push a Gaussian through a function. Each yields an affine model for the Kalman equations."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.linalg import sandwich


class Affine(NamedTuple):
    """output = value + slope (input - the input's mean) + N(0, noise_cov)."""

    value: Tensor  # (..., m)
    slope: Tensor  # (..., m, n)
    noise_cov: Tensor  # (..., m, m)

    def output_cov(self, input_cov: Tensor) -> Tensor:
        return sandwich(self.slope, input_cov) + self.noise_cov


def value_and_jacobian(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """`function` (..., n) -> (..., m) and its Jacobian (..., m, n), both differentiable in turn.

    Batch entries are independent, so m backward passes over the whole batch give every Jacobian.
    """
    value, pull_back, *_ = torch.func.vjp(function, point)
    basis = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    return value, torch.stack([pull_back(row.expand_as(value))[0] for row in basis], -2)
