"""Kalman filters: the belief is one Gaussian."""

from typing import NamedTuple

from torch import Generator, Tensor

from torchinv.core import kalman
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, batch_axes
from torchinv.core.kalman import GaussianBelief
from torchinv.core.step import Step
from torchinv.core.transforms import Affine
from torchinv.forward.base import ForwardFilter
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class KalmanStep(NamedTuple):
    """The result of a step, with the models and the gain behind it."""

    belief: GaussianBelief
    transition: Affine
    sensor: Affine
    gain: Tensor


class EKF(ForwardFilter):
    """The extended Kalman filter: f and h are linearised at the current mean, by autodiff.

    Noises that are not Gaussian enter through their mean and covariance.
    """

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> GaussianBelief:
        batch = batch_axes(runs)
        return GaussianBelief(*self.system.moments(self.prior, batch), self.zeros(*batch))

    def step(self, belief: GaussianBelief, y: Tensor, at: Step) -> GaussianBelief:
        return self._traced_step(belief, y, at).belief

    def _traced_step(self, belief: GaussianBelief, y: Tensor, at: Step) -> KalmanStep:
        transition = self.system.dynamics.linearise(belief.mean, at)
        belief = kalman.predict(belief, transition)
        sensor = self.system.sensor.linearise(belief.mean, at)
        belief, gain = kalman.condition(belief, sensor, y, self.space, self.system.sensor.space)
        return KalmanStep(belief, transition, sensor, gain)

    def estimate(self, belief: GaussianBelief) -> Estimate:
        return Estimate(*belief)

    def shift(self, belief: GaussianBelief, offset: Tensor) -> GaussianBelief:
        return belief._replace(mean=self.space.wrap(belief.mean + offset))


class KF(EKF):
    """The Kalman filter. It is exact for a linear Gaussian system, and refuses a non-linear f or h."""

    def __init__(self, system: System, *, prior: Distribution | None = None) -> None:
        super().__init__(system, prior=prior)
        for channel in (system.dynamics, system.sensor):
            channel.require_linear("KF", "EKF, EnKF or PF", *system.probe())
