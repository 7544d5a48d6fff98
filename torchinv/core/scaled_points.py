"""The scaled unscented transform, in a form that survives a small alpha.

With alpha = 1e-3, the textbook's weights are a million times their sum. Here the outputs are differenced along each
axis first, in float64, which leaves a slope and a curvature for each axis, with weights of an ordinary size.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.factor import EPSILON, Covariance, Factor
from torchinv.core.point_rules import Centred, Nodes, Unscented
from torchinv.core.space import Space
from torchinv.core.tensors import tree_map
from torchinv.core.transforms import Affine, Function, Transform

# A curvature's rounding grows as one over the points' squared distance, which is in variances. Below these limits it
# would outweigh what closer points change. The second is for the product of two rules, one inside the other.
CLOSEST, CLOSEST_NESTED = 1e-8, 1e-7
CLOSEST_IN_FLOAT32 = 0.05
PROBE_STEP = 4e-6  # of a state's size: some thirty roundings of float32


def unscented(kappa: float, alpha: float, beta: float) -> Unscented:
    for name, value, least in (("alpha", alpha, 0), ("beta", beta, -math.inf)):
        if isinstance(value, bool) or not isinstance(value, Real) or not least < value < math.inf:
            raise InputError(f"{name} must be a {'positive' if least == 0 else 'finite'} number, got {value!r}.")
    return Unscented(kappa) if (alpha, beta) == (1, 0) else ScaledUnscented(kappa, alpha, beta)


@dataclass(frozen=True)
class ScaledUnscented(Unscented):
    """Van der Merwe's 2n + 1 points, which lie alpha sqrt(n + kappa) deviations from the mean."""

    alpha: float
    beta: float
    closest: float = CLOSEST

    needs_float64 = True

    def nodes(self, dim: int) -> Nodes:
        nodes, weights = super().nodes(dim)
        shrinkage = self._squared_distance(dim) / (dim + self.kappa)
        weights = weights / shrinkage
        weights[0] += 1 - 1 / shrinkage
        return nodes * shrinkage**0.5, weights

    def around(self, inner: Transform, dim: int) -> "ScaledUnscented":
        if not isinstance(inner, ScaledUnscented):
            return self
        return replace(self, closest=min(CLOSEST_NESTED / inner._squared_distance(dim), 0.1) + CLOSEST)

    def __call__(self, function: Function, mean: Tensor, cov: Covariance, space: Space) -> Affine:
        model = super().__call__(function, mean.double(), tree_map(Tensor.double, cov), space)
        return model if isinstance(cov, Factor) else tree_map(lambda part: part.to(mean.dtype), model)

    def mean(self, function: Function, mean: Tensor, cov: Covariance, space: Space) -> Tensor:
        return super().mean(function, mean.double(), tree_map(Tensor.double, cov), space).to(mean.dtype)

    def centred(self, values: Tensor, weights: Tensor, space: Space) -> Centred:
        dim = values.shape[-2] // 2
        centre, size = values[..., :1, :], self._squared_distance(dim)
        ahead, behind = space.wrap(values[..., 1:, :] - centre).split(dim, -2)
        slopes, bends = (ahead - behind) / (2 * size**0.5), (ahead + behind) / 2
        # What rounding alone could have made is no curvature. Its derivative may be real.
        rounding = 2 * EPSILON * (centre.abs() + ahead.abs()).detach()
        bends = (bends - bends.detach() * (bends.abs() <= rounding)) / size
        shift = bends.sum(-2, keepdim=True)
        offsets = torch.cat([slopes, bends - shift / dim, shift], -2)
        alpha_squared = self.alpha**2
        shares = (
            [1.0] * dim + [alpha_squared * (dim + self.kappa)] * dim + [self.beta + alpha_squared * self.kappa / dim]
        )
        return Centred(space.wrap(centre + shift).squeeze(-2), offsets, values.new_tensor(shares).expand_as(weights))

    def _average(self, values: Tensor, weights: Tensor) -> Tensor:
        return self.centred(values, weights, Space(values.shape[-1])).mean

    def _inputs(self, offsets: Tensor, weights: Tensor) -> Tensor:
        return self.centred(offsets, weights, Space(offsets.shape[-1])).offsets

    @torch.no_grad()
    def require_resolved(self, name: str, function: Function, x: Tensor) -> None:
        if self._squared_distance(x.shape[-1]) >= CLOSEST_IN_FLOAT32:
            return
        x = x.double()

        def roughness(share: float) -> Tensor:
            step = share * PROBE_STEP * (1 + x.abs())
            difference = sum(weight * function(x + j * step) for j, weight in enumerate((1, -4, 6, -4, 1)))
            return torch.as_tensor(difference).abs().flatten(0, -2).nanmedian(0).values

        # A smooth function's fourth difference falls 256-fold on a quarter of the step, but rounding stays.
        wide, narrow = roughness(1.0), roughness(0.25)
        if ((narrow > 1e-9 * function(x).abs().flatten(0, -2).nanmean(0)) & (narrow > wide / 30)).any():
            raise InputError(
                f"{name} rounds to float32 even when it is given float64, and so cannot tell apart the sigma points "
                f"of alpha={self.alpha:g}. Let it compute in the dtype of its argument, or use an alpha near 1."
            )

    def _squared_distance(self, dim: int) -> float:
        return max(self.alpha**2 * (dim + self.kappa), self.closest)
