"""What all learned inverse filters share: scaling, a memory, and calibration."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.core.precision import is_coarse
from torchinv.core.step import Step
from torchinv.learned.memory import Memory
from torchinv.learned.scaling import Standardiser
from torchinv.model.channel import follows_a_system
from torchinv.model.trajectories import Trajectories


class LearnedFilter(InverseFilter):
    """Its networks work on the scaled offset xhat - x.

    A good attacker's offset is a small part of the state's range, and far easier to learn than xhat itself.
    """

    stretch: Tensor  # multiplies the standard deviations that the filter reports in evaluation mode
    knows_gaps: Tensor  # one if it was trained with missing observations

    def __init__(self, memory: Memory) -> None:
        space = memory.x.space
        super().__init__(space.dim, memory.action.space.dim, memory.u.space.dim, angles=space.angles)
        self.action_space = memory.action.space
        self.memory = memory
        self.offset = Standardiser("xhat", self.space)
        self.register_buffer("stretch", torch.ones(space.dim))
        self.register_buffer("knows_gaps", torch.zeros(()))

    @torch.no_grad()
    def fit_scaling(self, data: Trajectories) -> Self:
        """Learn the scales of inputs and outputs from training data. Call it once, before training."""
        data = data.to(self.zeros())
        self.memory.fit(data)
        if data.xhat is None or data.xhat[data.active].isnan().all():
            self.offset.std.copy_(self.memory.x.std)
        else:
            self.offset.fit(self.space.wrap(data.xhat - data.x)[data.active])
        return self

    @torch.no_grad()
    def calibrate(self, estimate: Estimate, data: Trajectories, level: float = 0.9) -> Self:
        """Rescale each reported standard deviation, so that intervals of probability `level` hold that share of xhat.

        `estimate` is this filter's own result on `data`, in evaluation mode, and `data` are labelled runs that
        training did not see. The means stay as they are.
        """
        if not isinstance(level, float) or not 0 < level < 1:
            raise InputError(f"The level to calibrate at must lie between 0 and 1, got {level!r}.")
        if data.xhat is None:
            raise InputError("Calibration needs runs with the labels xhat.")
        misses = (self.space.wrap(data.xhat - estimate.mean).abs() / estimate.std)[data.active]
        factor = misses.nanquantile(level, 0, interpolation="higher") / NormalDist().inv_cdf((1 + level) / 2)
        if wrong := (~(factor.isfinite() & (factor > 0))).nonzero().flatten().tolist():
            raise InputError(f"Cannot calibrate components {wrong}: they have no labels, or no reported spread.")
        self.stretch.mul_(factor)
        return self

    def _blurred(self, data: Sequence[Tensor], at: Step) -> str | None:
        scales = {"x": self.offset.std, "a": self.memory.action.std}
        return next((name for name, part in zip(scales, data, strict=True) if is_coarse(part, scales[name])), None)

    def _fixed_step(self) -> float | None:
        """One that trained on steps of one length knows no others."""
        return None if self.memory.uneven or follows_a_system(self) else float(self.memory.dt)

    def _calibrated(self, cov: Tensor) -> Tensor:
        return cov if self.training else cov * self.stretch.outer(self.stretch)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        state_dict.setdefault(prefix + "stretch", torch.ones_like(self.stretch))  # format 1 has none
        state_dict.setdefault(prefix + "knows_gaps", torch.zeros_like(self.knows_gaps))  # nor has format 2
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
