"""Runs an inverse filter over sequences that are too long to hold at once."""

from dataclasses import replace
from typing import Any

from torch import Generator, Tensor

from torchinv.core.driver import Options
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.core.step import Step
from torchinv.core.tensors import tree_map


class Piecewise:
    """Each call continues where the last one stopped, so the pieces get the estimates of one call on the whole."""

    def __init__(self, module: InverseFilter, runs: int, generator: Generator | None) -> None:
        self.module, self.options = module, Options(generator)
        self.belief, self.last = module.init((runs,), generator), Step(0)

    def __call__(self, x: Tensor, a: Tensor, u: Tensor | None, dt: Tensor | None, lengths: Tensor | None) -> Estimate:
        sequences, timeline = self.module._checked_data([x, a], u, dt, lengths, after=self.last)
        self.belief, estimate = self.module._sweep(self.belief, sequences, timeline, self.options)
        self.last = timeline.step(x.shape[1] - 1)
        return estimate

    def keep(self, runs: Tensor) -> None:
        """Go on with only these runs."""
        self.belief = tree_map(lambda tensor: tensor[runs], self.belief)
        per_run: dict[str, Any] = {name: v[runs] for name, v in vars(self.last).items() if isinstance(v, Tensor)}
        self.last = replace(self.last, **per_run)
