"""The Rauch-Tung-Striebel smoother, in a form that inverts no covariance of the state.

A row's state is mean + root e, where e is standard normal given the rows so far. The Kalman equations, run on the next
state and e together, give e = offset + slope e' + noise in terms of the next row's e'. That slope never exceeds one.
The textbook's gain divides by the predicted covariance instead, and amplifies rounding wherever that is nearly
singular, as it is in most inverse filters.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.core import kalman
from torchinv.core.correntropy import Robustness
from torchinv.core.driver import Options
from torchinv.core.estimate import Estimate
from torchinv.core.factor import Factor
from torchinv.core.filter import Belief
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import cholesky, diagonal, identity_like, matmul, matvec, whitener
from torchinv.core.precision import widened
from torchinv.core.shortcuts import once, surely_finite
from torchinv.core.space import Space
from torchinv.core.step import Step, changed
from torchinv.core.transforms import Affine
from torchinv.forward.gaussian import KalmanTypeFilter
from torchinv.hindsight.smoother import Smoother


class Rooted(NamedTuple):
    """mean + root N(0, I), in float64."""

    mean: Tensor  # (*batch, d)
    root: Tensor  # (*batch, d, d)


class Reverse(NamedTuple):
    """e = offset + slope e' + root N(0, I)."""

    offset: Tensor
    slope: Tensor
    root: Tensor


@dataclass(frozen=True)
class Pair:
    """A Gaussian over the state and the last row's e. It takes models of the state, each made `about` some point."""

    belief: GaussianBelief
    space: Space

    @classmethod
    def of(cls, frame: Rooted, space: Space) -> "Pair":
        root = once(frame.root)
        both = Factor(torch.cat([root, identity_like(root).expand_as(root)], -2))
        return cls(GaussianBelief.start(pad(frame.mean, (0, space.dim)), both), space)

    def moved(self, transition: Affine, about: Tensor) -> "Pair":
        dim, slope, noise_cov = self.space.dim, once(transition.slope), once(transition.noise_cov)
        mean = torch.cat([self._value(transition, about), self.belief.mean[..., dim:]], -1)
        slope = pad(slope, (0, dim, 0, dim)) + pad(identity_like(slope), (dim, 0, dim, 0))
        carried = Factor(matmul(slope, once(self.belief.cov.root)))
        cov = carried + pad(noise_cov, (0, dim, 0, dim))
        if not surely_finite(cov.root):  # A rule's negative weight can leave a noise that is not quite a covariance.
            root = pad(cholesky(noise_cov), (0, 0, 0, dim))
            cov = carried + Factor(root)
        return Pair(self.belief._replace(mean=mean, cov=cov.expand(*mean.shape, -1)), self.space)

    def seen(
        self,
        sensor: Affine,
        about: Tensor,
        observation: Tensor,
        space: Space,
        correntropy: Robustness | None = None,
        free: Tensor | None = None,
    ) -> "Pair":
        """Given an `observation` in `space`. The state may have moved any distance along the columns of `free`."""
        dim = self.space.dim
        sensor = Affine(self._value(sensor, about), pad(once(sensor.slope), (0, dim)), sensor.noise_cov)
        result = kalman.condition(self.belief, sensor, observation, (Space(2 * dim), space), correntropy)
        if free is None:
            return Pair(result.belief, self.space)
        innovation, observed = space.residual(observation, sensor.value)
        sensor, free, white = kalman.observed_part(sensor, observed), pad(free, (0, 0, 0, dim)), result.innovation
        reach = sensor.slope @ free
        standard = (white.matrix @ reach).mT
        information = whitener(Factor(standard))
        is_determined = (diagonal(information.factor) != 0).all(-1)[..., None, None]
        fit = information.matrix.mT @ (information.matrix @ standard) @ white.matrix * is_determined
        gain = result.gain + (free - result.gain @ reach) @ fit
        cov = kalman.joseph(identity_like(sensor.slope) - gain @ sensor.slope, self.belief.cov, gain, sensor.noise_cov)
        return Pair(self.belief._replace(mean=self.belief.mean + matvec(gain, innovation), cov=cov), self.space)

    def parted(self) -> tuple[Rooted, Reverse]:
        dim, mean = self.space.dim, self.belief.mean
        lower = self.belief.cov.triangular().expand(*mean.shape, -1)
        frame = Rooted(self.space.wrap(mean[..., :dim]), lower[..., :dim, :dim])
        return frame, Reverse(mean[..., dim:], lower[..., dim:, :dim], lower[..., dim:, dim:])

    def _value(self, model: Affine, about: Tensor) -> Tensor:
        return model.value + matvec(model.slope, self.space.wrap(self.belief.mean[..., : self.space.dim] - about))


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
        # With a list of doubts, a step within this one stays in the form that it is given.
        before, data, at = widened(belief, True), [vector.double() for vector in data], changed(at, doubts=[])
        return after, *self.follow(Pair.of(frame, self.space), before, after, data, at).parted()

    def newest(self, frame: Rooted) -> Rooted:
        return Rooted(torch.zeros_like(frame.mean), identity_like(frame.root).expand_as(frame.root))

    def back(self, frame: Rooted, link: Reverse, later: Rooted) -> Rooted:
        cov = Factor(matmul(once(link.slope), once(later.root))) + Factor(once(link.root))
        return Rooted(link.offset + matvec(link.slope, later.mean), cov.triangular().expand_as(later.root))

    def summary(self, frame: Rooted, insight: Rooted, options: Options) -> Estimate:
        mean = self.space.wrap(frame.mean + matvec(frame.root, insight.mean))
        cov = Factor(matmul(frame.root, insight.root))
        return self.tracker._estimate_from(GaussianBelief(mean, cov, self.module.zeros(*mean.shape[:-1])))
