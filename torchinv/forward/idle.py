"""Stands in for the attacker in a simulation of which only x and y are wanted."""

from typing import NamedTuple

from torch import Generator, Tensor

from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import BatchShape, batch_axes
from torchinv.core.step import Step
from torchinv.forward.base import ForwardFilter
from torchinv.model.run_prior import RunPrior


class Guess(NamedTuple):
    mean: Tensor


class NoAttacker(ForwardFilter):
    """Stays at the prior's mean, so it costs nothing, and never has a run redrawn."""

    _takes_commands = False  # A closed loop's states depend on the real attacker.

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Guess:
        mean = self.prior.typical() if isinstance(self.prior, RunPrior) else self.prior.expectation()
        return Guess(self.zeros(*batch_axes(runs), self.space.dim) + mean)

    def step(self, belief: Guess, y: Tensor, at: Step) -> Guess:
        return belief

    def estimate(self, belief: Guess) -> Estimate:
        return Estimate(belief.mean, (0 * belief.mean).diag_embed(), 0 * belief.mean[..., 0])

    def shift(self, belief: Guess, offset: Tensor) -> Guess:
        return Guess(belief.mean + offset)
