"""The inverse ensemble Kalman filter (thesis section 7.2.2)."""

from functools import partial

from torch import Generator, Tensor

from torchinv.core.correntropy import Robustness
from torchinv.core.driver import Sampled
from torchinv.core.ensemble import Ensemble, SampledGain, ensemble_estimate
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import BatchShape, Belief, batch_axes, require_batch
from torchinv.core.step import Step
from torchinv.core.tensors import repeat_for
from torchinv.forward.base import ForwardFilter
from torchinv.forward.ensemble import ensemble_update
from torchinv.inverse.base import ModelInverseFilter, attackers_at, replay
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class InverseEnKF(Sampled, ModelInverseFilter):
    """An ensemble of guesses at xhat, each moved by K (a - g(guess) - noise).

    With `assumed=None` it is the thesis's filter, in which the one ensemble also stands in for the attacker's own.
    That does not converge to the I-KF: it mostly overstates the uncertainty, but understates it after a wide prior.
    Given any forward filter, each member is a whole belief of it, and the action shifts that belief's mean.

    The other options are those of `EnKF`. In the thesis's filter, all but `inflation` also apply to the
    imitation of the attacker's update.
    """

    localisation: float | None = None

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        members: int = 50,
        *,
        sampled_gain: SampledGain = None,
        deterministic: bool = False,
        inflation: float = 1.0,
        localisation: float | None = None,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, prior)
        self.assumed = None if assumed is None else self._checked(assumed)
        self.members, self.localisation = members, localisation
        update = partial(
            ensemble_update, sampled_gain=sampled_gain, deterministic=deterministic, correntropy=correntropy
        )
        self.update = update(system, "action", members, localisation, inflation=inflation)
        if assumed is None:
            self.imitated_update = update(system, "sensor", members, localisation)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Ensemble:
        batch = batch_axes(runs)
        means = self.system.draw(self.prior, (*batch, self.members), generator)
        return Ensemble.start(
            means if self.assumed is None else attackers_at(self.assumed, means, generator), self.zeros(*batch)
        )

    def step(self, belief: Ensemble, x: Tensor, a: Tensor, at: Step) -> Ensemble:
        return self._assimilate(belief, x, a, at)[0]

    def _assimilate(self, belief: Ensemble, x: Tensor, a: Tensor, at: Step) -> tuple[Ensemble, Tensor]:
        """The next belief, and each member's xhat before the update."""
        require_batch(belief.log_likelihood, x, a)
        action = self.system.action
        if self.assumed is None:
            members = self._imitate(belief.members, x, at)
            at = action.seeing(self, belief._replace(members=members), at)
        else:
            members = replay(self.system, self.assumed, belief.members, x, at)
            at = action.seeing(self.assumed, members, at)
        xhat = self._xhat(members)
        shifts, log_density, strain = self.update.watched(belief.strain, xhat, action.forecast(xhat, at), a)
        members = self.space.wrap(xhat + shifts) if self.assumed is None else self.assumed.shift(members, shifts)
        return Ensemble(members, belief.log_likelihood + log_density, strain), xhat

    def _summary(self, belief: Ensemble, keep_cov: bool) -> Estimate:
        return ensemble_estimate(self._xhat(belief.members), self.space, belief.log_likelihood, keep_cov)

    def _xhat(self, members: Belief) -> Tensor:
        return members if self.assumed is None else self.assumed.mean(members)

    def _imitate(self, members: Tensor, x: Tensor, at: Step) -> Tensor:
        """A forward EnKF step in which every member gets its own guess at the measurement of x."""
        sensor = self.system.sensor
        members = self.system.dynamics.sample(members, at)
        forecast, guesses = sensor.forecast(members, at), sensor.forecast(repeat_for(x, members), at)
        shifts, _ = self.imitated_update(members, forecast, guesses.values[..., 0, :], guesses.noise)
        return self.space.wrap(members + shifts)
