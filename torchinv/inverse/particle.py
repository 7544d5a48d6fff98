"""The inverse particle filter (thesis section 7.1)."""

from torch import Generator, Tensor

from torchinv.core.errors import require_count
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, batch_axes
from torchinv.core.particles import Particles
from torchinv.core.step import Step
from torchinv.forward.base import ForwardFilter
from torchinv.forward.kalman import EKF
from torchinv.inverse.base import ModelInverseFilter
from torchinv.resampling.base import Resampler, checked_settings, resample
from torchinv.resampling.standard import Multinomial
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class InversePF(ModelInverseFilter):
    """Each particle is a whole belief of the assumed filter, replayed on a guessed measurement.

    Args:
        assumed: Any forward filter. By default `EKF(system)`.
        resampler: By default `Multinomial()`.
        ess_threshold: A run resamples when its effective sample size falls below this share of `particles`.
    """

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        particles: int = 100,
        *,
        resampler: Resampler | None = None,
        ess_threshold: float = 1.0,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, prior)
        system.action.require_density("InversePF")
        self.assumed = self._checked(assumed or EKF(system))
        self.particles = require_count("particles", particles)
        self.resampler, self.ess_threshold = checked_settings(resampler or Multinomial(), ess_threshold)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Particles:
        attackers = self._draw_attackers(self.assumed, (*batch_axes(runs), self.particles), generator)
        return Particles.equally_weighted(attackers, self.assumed.mean(attackers))

    def step(self, belief: Particles, x: Tensor, a: Tensor, at: Step) -> Particles:
        xhat = self.assumed.mean(belief.states)
        belief = resample(
            belief, xhat, self.space, self.resampler, self.ess_threshold, at.generator, self.assumed.shift
        )
        attackers = self._replay(self.assumed, belief.states, x, at)
        xhat = self.assumed.mean(attackers)
        return belief.reweigh(attackers, xhat, self.system.action.log_prob(a, xhat, at))

    def estimate(self, belief: Particles) -> Estimate:
        return belief.estimate(self.assumed.mean(belief.states), self.space)
