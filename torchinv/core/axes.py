"""The regression on points that lie in pairs along the axes of a Gaussian, as those of the UKF and the CKF do.

A pair's difference is the slope along its axis, and its midpoint holds all that no slope explains. That takes a
third of the arithmetic of a regression on any points.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.linalg import Whitener, matmul, symmetrise, total
from torchinv.core.transforms import Affine
from torchinv.core.unrolled import joined_rows, laid_out


class Axes(NamedTuple):
    """Points at sqrt(n + kappa) deviations, after one at the mean with the weight kappa / (n + kappa)."""

    kappa: float
    has_centre: bool

    def model(self, at_offsets: Callable[[Tensor], Tensor], white: Whitener) -> Affine:
        """The affine model of a function of offsets (..., N, n) from the mean of the Gaussian that `white` whitens."""
        dim = white.factor.shape[-1]
        size = dim + self.kappa
        reach = white.factor.mT * size**0.5
        centre = [torch.zeros_like(reach[..., :1, :])] if self.has_centre else []
        outputs = laid_out(at_offsets(joined_rows([*centre, reach, -reach])).mT)
        first, ahead, behind = outputs[..., :1], outputs[..., -2 * dim : -dim], outputs[..., -dim:]
        slope = matmul((ahead - behind) * (0.5 / size**0.5), white.matrix)
        # From one of the points, so that the rounding of the weights does not scale with the distance from the origin.
        bends = (ahead + behind) * 0.5 - first
        shift = total(bends).unsqueeze(-1) / size
        bends = bends - shift
        unexplained = matmul(bends, bends.mT)
        if self.has_centre:
            unexplained = torch.addcmul(unexplained, shift, shift.mT, value=self.kappa)
        return Affine((first + shift).squeeze(-1), slope, symmetrise(unexplained / size))
