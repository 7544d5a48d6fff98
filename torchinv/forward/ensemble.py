"""The ensemble Kalman filter."""

from torch import Generator, Tensor

from torchinv.core.ensemble import Ensemble, assimilate, checked_members, ensemble_estimate
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, batch_axes
from torchinv.core.step import Step
from torchinv.forward.base import ForwardFilter
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class EnKF(ForwardFilter):
    """The stochastic ensemble Kalman filter: each member moves by K (y - h(member) - noise).

    Args:
        sampled_gain: True takes the sensor noise's covariance from its draws, as the thesis does. False uses
            the exact one, which small ensembles need. By default True if members > 2 x the size of y.
    """

    def __init__(
        self,
        system: System,
        members: int = 50,
        *,
        sampled_gain: bool | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, prior=prior)
        self.members = checked_members(members, sampled_gain, self.measurement_dim)
        self.sampled_gain = sampled_gain

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Ensemble:
        batch = batch_axes(runs)
        return Ensemble(self.system.draw(self.prior, (*batch, self.members), generator), self.zeros(*batch))

    def step(self, belief: Ensemble, y: Tensor, at: Step) -> Ensemble:
        members = self.system.dynamics.sample(belief.members, at)
        forecast = self.system.sensor.forecast(members, at)
        shifts, log_density = assimilate(members, self.space, forecast, y, self.sampled_gain)
        return Ensemble(self.space.wrap(members + shifts), belief.log_likelihood + log_density)

    def mean(self, belief: Ensemble) -> Tensor:
        return self.space.mean(belief.members)

    def estimate(self, belief: Ensemble) -> Estimate:
        return ensemble_estimate(belief.members, self.space, belief.log_likelihood)

    def shift(self, belief: Ensemble, offset: Tensor) -> Ensemble:
        return belief._replace(members=self.space.wrap(belief.members + offset.unsqueeze(-2)))
