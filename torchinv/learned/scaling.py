"""Maps data to the unit scale on which the networks work."""

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.linalg import identity_like, normal_log_prob
from torchinv.core.module import Module
from torchinv.core.space import Space

# Decorrelation amplifies a direction at most 1 / sqrt(RIDGE) times, so near-copies do not become pure noise.
RIDGE = 1e-3


class Standardiser(Module):
    """(value - mean) / std per component, with statistics that are saved in the `state_dict`."""

    mean: Tensor
    std: Tensor

    def __init__(self, name: str, space: Space) -> None:
        super().__init__()
        self.name, self.space = name, space
        self.register_buffer("mean", torch.zeros(space.dim))
        self.register_buffer("std", torch.ones(space.dim))

    def fit(self, rows: Tensor) -> None:
        """Learn from `rows` (count, dim), skipping NaN. A constant component is only shifted."""
        if rows.shape[-1] != self.space.dim:
            raise InputError(f"{self.name} has {rows.shape[-1]} components, the filter expects {self.space.dim}.")
        if never := rows.isnan().all(0).nonzero().flatten().tolist():
            raise InputError(f"Components {never} of {self.name} are missing from every training row.")
        rows = rows.double()
        mean = rows.nanmean(0)
        angles = list(self.space.angles)
        mean[angles] = torch.atan2(rows[:, angles].sin().nanmean(0), rows[:, angles].cos().nanmean(0))
        std = self.space.wrap(rows - mean).square().nanmean(0).sqrt()
        self.mean.copy_(mean)
        self.std.copy_(torch.where(std > torch.finfo(self.std.dtype).eps * mean.abs(), std, 1.0))

    def forward(self, value: Tensor) -> Tensor:
        return self.space.wrap(value - self.mean) / self.std

    def skipping_nan(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled value with zeros for NaN, and the mask of the other components."""
        residual, observed = self.space.residual(value, self.mean)
        return residual / self.std, observed

    def log_prob(self, value: Tensor, scaled_mean: Tensor, scaled_std: Tensor) -> Tensor:
        """The log-density of `value`, skipping NaN, under a diagonal Gaussian that is given on the unit scale."""
        residual, observed = self.space.residual(value, self.restore(scaled_mean))
        std = self.std * scaled_std
        return (normal_log_prob(residual / std, std) * observed).sum(-1)

    def restore(self, scaled: Tensor) -> Tensor:
        return self.mean + self.std * scaled


class Decorrelator(Module):
    """Whitens standardised features jointly.

    What matters is often a small difference of two large inputs, such as a setpoint minus a position.
    Whitening brings such differences to unit scale without being told which they are.
    """

    matrix: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.eye(dim))

    def fit(self, rows: Tensor) -> None:
        moment = rows.double().mT @ rows.double() / len(rows)
        # A feature that never varied in training is passed through as it is.
        moment = moment + torch.diag_embed(moment.diagonal() == 0) + RIDGE * identity_like(moment)
        values, vectors = torch.linalg.eigh(moment)
        self.matrix.copy_((vectors * values.rsqrt()) @ vectors.mT)

    def forward(self, features: Tensor) -> Tensor:
        return features @ self.matrix
