"""What the parts of a learned filter know at a step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.filter_base import Belief
from torchinv.core.step import Step
from torchinv.learned.scaling import Standardiser


class Samples(NamedTuple):
    vectors: Tensor  # (*batch, N, sizes.particle)
    carried: Belief = None  # whatever else the proposal keeps for each, with batch shape (*batch, N)


class Scales(NamedTuple):
    x: Standardiser
    offset: Standardiser  # of xhat - x
    action: Standardiser

    def xhat(self, particles: Tensor, origin: Tensor) -> Tensor:
        return origin.unsqueeze(-2) + self.offset.restore(particles[..., : origin.shape[-1]])


@dataclass(frozen=True)
class Scene:
    """One step, as proposals and observation models see it.

    Attributes:
        x: The true state (*batch, n).
        a: The action (*batch, p), in the units of the data, with NaN where it was not observed.
        context: The memory's summary (*batch, context) of everything but the current action.
        origin, last_origin: Where the particles' offsets count from, at this step and at the one before. Without a
            readout, that is x.
        at: The step's number, length, input and generator.
    """

    x: Tensor
    a: Tensor
    context: Tensor
    origin: Tensor
    last_origin: Tensor
    at: Step
    scales: Scales

    @cached_property
    def observed(self) -> Tensor:
        return ~self.a.isnan()

    @cached_property
    def action(self) -> Tensor:
        """The scaled action, with zeros where it was not observed."""
        return self.scales.action.skipping_nan(self.a)[0]

    @cached_property
    def marked_action(self) -> Tensor:
        """`action`, followed by a one for each component that is missing."""
        return torch.cat([self.action, ~self.observed], -1)

    def xhat(self, particles: Tensor) -> Tensor:
        """Each particle's xhat (*batch, N, n), in the units of the data."""
        return self.scales.xhat(particles, self.origin)

    def features(self, particles: Tensor) -> Tensor:
        """Each particle's scaled xhat, followed by the particle itself."""
        return torch.cat([self.scales.x(self.xhat(particles)), particles], -1)
