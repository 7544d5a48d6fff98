"""The way from `Filter.smooth` to the smoother of each family."""

from typing import Any

from torch import Tensor

from torchinv.core.driver import Options
from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.sequences import Timeline


def smoothed(module: Any, sequences: list[Tensor], timeline: Timeline, options: Options, lag: int | None) -> Estimate:
    raise InputError(f"{type(module).__name__} cannot smooth.")
