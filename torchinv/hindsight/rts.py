"""The Rauch-Tung-Striebel smoother, in a form that inverts no covariance of the state.

A row's state is mean + root e, where e is standard normal given the rows so far. The Kalman equations, run on the next
state and e together, give e = offset + slope e' + noise in terms of the next row's e'. That slope never exceeds one.
The textbook's gain divides by the predicted covariance instead, and amplifies rounding wherever that is nearly
singular, as it is in most inverse filters.
"""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchinv.core.driver import Options
from torchinv.core.estimate import Estimate
from torchinv.core.factor import Factor
from torchinv.core.filter_base import Belief
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import identity_like, matmul, matvec
from torchinv.core.point_rules import PointRule
from torchinv.core.precision import is_widened, widened
from torchinv.core.shortcuts import once, surely
from torchinv.core.space import Space
from torchinv.core.step import Step, changed
from torchinv.forward.gaussian import KalmanTypeFilter
from torchinv.hindsight.pair import Pair, Reverse, Rooted
from torchinv.hindsight.smoother import Smoother


class GaussianSmoother(Smoother):
    """Smooths the linear model that the filter's own linearisations make, on float64 square roots."""

    @property
    def tracker(self) -> KalmanTypeFilter:
        """The forward filter whose vector is smoothed: this one, or the assumed one."""
        tracker: KalmanTypeFilter = getattr(self.module, "assumed", self.module)
        return tracker

    @property
    def space(self) -> Space:
        return self.tracker._vector_space

    @property
    def needs_roots(self) -> bool:
        """Whether `follow` reads covariances without watching their rounding."""
        return any(isinstance(part.transform, PointRule) for part in (self.module, self.tracker))

    def gaussian(self, belief: Belief) -> Belief:
        """The part of a belief that has the mean and the covariance of the vector."""
        return belief

    @abstractmethod
    def follow(self, pair: Pair, before: Belief, after: Belief, data: Sequence[Tensor], at: Step) -> Pair:
        """Take `pair` through the step that led from one belief to the other. `before` and `data` are in float64."""

    def start(self, belief: Belief) -> Rooted:
        start = self.gaussian(belief)
        return Rooted(start.mean.double(), Factor.of(start.cov).triangular())

    def step(self, belief: Belief, frame: Rooted, data: Sequence[Tensor], at: Step) -> tuple[Belief, Rooted, Reverse]:
        after = self.module.step(belief, *data, at)
        start, data = Pair.of(frame, self.space), [vector.double() for vector in data]
        # As in the filter's own step, the models are made again on square roots if their rounding is in doubt.
        for on_roots in (True,) if self.needs_roots or is_widened(belief) else (False, True):
            doubts: list[Tensor] = []
            pair = self.follow(start, widened(belief, on_roots), after, data, changed(at, doubts=doubts))
            if all(surely(~doubt) for doubt in doubts):
                break
        return after, *pair.parted()

    def newest(self, frame: Rooted) -> Rooted:
        return Rooted(torch.zeros_like(frame.mean), identity_like(frame.root).expand_as(frame.root))

    def back(self, frame: Rooted, link: Reverse, later: Rooted) -> Rooted:
        cov = Factor(matmul(once(link.slope), once(later.root))) + Factor(once(link.root))
        return Rooted(link.offset + matvec(link.slope, later.mean), cov.triangular().expand_as(later.root))

    def summary(self, frame: Rooted, insight: Rooted, options: Options) -> Estimate:
        mean = self.space.wrap(frame.mean + matvec(frame.root, insight.mean))
        cov = Factor(matmul(frame.root, insight.root))
        return self.tracker._estimate_from(GaussianBelief(mean, cov, self.module.zeros(*mean.shape[:-1])))
