"""A conditional normalising flow whose components can each be given or drawn."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from zuko.nn import MaskedMLP
from zuko.transforms import MonotonicRQSTransform

from torchinv.core.limits import require_dim
from torchinv.core.linalg import normal_log_prob
from torchinv.core.shortcuts import surely
from torchinv.learned.networks import as_std

EMBEDDING = 16
Transform = tuple[Tensor, Tensor, MonotonicRQSTransform]  # the shift, the scale and the spline


class Completed(NamedTuple):
    values: Tensor  # (..., dim): those that were given, and draws for the others
    noise: Tensor  # (..., dim), the standard normal vector that the flow maps to them
    log_density: Tensor  # (...), of the given values


class SplineFlow(nn.Module):
    """Maps standard normal noise through a monotonic spline, a scale and a shift for each component.

    The caller's network supplies `conditions` (..., condition_dim), and each component also depends on those
    before it. After Durkan, Bekasov, Murray and Papamakarios (2019).
    """

    def __init__(self, dim: int, bins: int, width: int) -> None:
        super().__init__()
        self.dim, bins = dim, require_dim("bins", bins, minimum=2)
        self.shapes = [1, 1, bins, bins, bins - 1]
        self.split = [dim * sum(self.shapes), EMBEDDING if dim > 1 else 0]
        self.condition_dim = sum(self.split)
        self.coupling = None
        if dim > 1:
            earlier = torch.ones(dim, dim, dtype=torch.bool).tril(-1)
            inputs = torch.cat([earlier, earlier.new_ones(dim, EMBEDDING)], -1)
            self.coupling = MaskedMLP(inputs.repeat_interleave(sum(self.shapes), 0), [max(width, dim)], nn.SiLU)

    def push(self, conditions: Tensor, noise: Tensor, values: Tensor | None = None) -> Tensor:
        """The image of `noise`, apart from the components that `values` gives by not being NaN."""
        return self._push(conditions, noise, values)[0]

    def draw(self, conditions: Tensor, noise: Tensor) -> Completed:
        """The image of `noise`, with its log-density."""
        values, transform = self._push(conditions, noise, None)
        return _scored(values, transform, True)

    def complete(self, conditions: Tensor, noise: Tensor, values: Tensor) -> Completed:
        """Draw the components of `values` that are NaN, and score the others.

        If a missing component comes before a given one, the density is an unbiased estimate of the marginal one.
        """
        given = ~values.isnan()
        if not surely(given):
            return _scored(*self._push(conditions, noise, values), given)
        values = values.expand_as(noise)
        return _scored(values, self._transform(conditions, values), True)

    def _push(self, conditions: Tensor, noise: Tensor, values: Tensor | None) -> tuple[Tensor, Transform]:
        drawn = torch.zeros_like(noise)
        for _ in range(self.dim):  # each pass settles one more component
            shift, scale, spline = transform = self._transform(conditions, drawn)
            drawn = shift + scale * spline.inv(noise)
            drawn = drawn if values is None else torch.where(values.isnan(), drawn, values)
        return drawn, transform

    def _transform(self, conditions: Tensor, values: Tensor) -> Transform:
        if self.coupling is not None:
            direct, embedding = conditions.split(self.split, -1)
            conditions = direct + self.coupling(torch.cat([values, embedding], -1))
        shift, spread, *knots = conditions.unflatten(-1, (self.dim, -1)).split(self.shapes, -1)
        return shift.squeeze(-1), as_std(spread.squeeze(-1)), MonotonicRQSTransform(*knots)


def _scored(values: Tensor, transform: Transform, counted: Tensor | bool) -> Completed:
    shift, scale, spline = transform
    noise, log_slope = spline.call_and_ladj((values - shift) / scale)
    return Completed(values, noise, ((normal_log_prob(noise, scale) + log_slope) * counted).sum(-1))
