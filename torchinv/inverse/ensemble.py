"""The inverse ensemble Kalman filter (thesis section 7.2.2)."""

import torch
from torch import Generator, Tensor

from torchinv.core.ensemble import Ensemble, assimilate, checked_members, ensemble_estimate, ensemble_gain
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, Belief, batch_axes
from torchinv.core.step import Step
from torchinv.core.tensors import repeat_for
from torchinv.forward.base import ForwardFilter
from torchinv.inverse.base import ModelInverseFilter
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class InverseEnKF(ModelInverseFilter):
    """An ensemble of guesses at xhat, each moved by K (a - g(guess) - noise).

    Args:
        assumed: None gives the thesis's filter, in which the one ensemble also stands in for the attacker's
            own. That overstates the uncertainty, and does not converge to the I-KF. Given any forward filter,
            each member is a whole belief of it, and the action shifts that belief's mean.
        sampled_gain: As in `EnKF`.
    """

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        members: int = 50,
        *,
        sampled_gain: bool | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, prior)
        self.assumed = None if assumed is None else self._checked(assumed)
        observed_dim = max(self.action_dim, 0 if assumed else system.sensor.space.dim)
        self.members = checked_members(members, sampled_gain, observed_dim)
        self.sampled_gain = sampled_gain

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Ensemble:
        batch = (*batch_axes(runs), self.members)
        if self.assumed is None:
            members = self.system.draw(self.prior, batch, generator)
        else:
            members = self._draw_attackers(self.assumed, batch, generator)
        return Ensemble(members, self.zeros(*batch[:-1]))

    def step(self, belief: Ensemble, x: Tensor, a: Tensor, at: Step) -> Ensemble:
        if self.assumed is None:
            members = self._imitate(belief.members, x, at)
        else:
            members = self._replay(self.assumed, belief.members, x, at)
        xhat = self._xhat(members)
        forecast = self.system.action.forecast(xhat, at)
        shifts, log_density = assimilate(xhat, self.space, forecast, a, self.sampled_gain)
        members = self.space.wrap(xhat + shifts) if self.assumed is None else self.assumed.shift(members, shifts)
        return Ensemble(members, belief.log_likelihood + log_density)

    def estimate(self, belief: Ensemble) -> Estimate:
        return ensemble_estimate(self._xhat(belief.members), self.space, belief.log_likelihood)

    def _xhat(self, members: Belief) -> Tensor:
        return members if self.assumed is None else self.assumed.mean(members)

    def _imitate(self, members: Tensor, x: Tensor, at: Step) -> Tensor:
        """A forward EnKF step in which every member gets its own guess at the measurement of x."""
        sensor = self.system.sensor
        members = self.system.dynamics.sample(members, at)
        forecast = sensor.forecast(members, at)
        guesses = sensor.forecast(repeat_for(x, members), at)
        expected, spread = sensor.space.centre(forecast.values)
        innovations = (
            sensor.space.wrap(guesses.values - expected.unsqueeze(-2)) + guesses.noise - spread - forecast.noise
        )
        observed = torch.ones_like(expected, dtype=torch.bool)
        gain = ensemble_gain(members, self.space, forecast, observed, self.sampled_gain)
        return self.space.wrap(members + innovations @ gain.mT)
