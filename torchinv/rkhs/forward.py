"""Filters that learn an unknown model while they track, as sums of Gaussian kernels (thesis chapter 6)."""

from collections.abc import Collection
from typing import Any

from torch import Generator, Tensor

from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import BatchShape, batch_axes
from torchinv.core.step import Step
from torchinv.forward.base import ForwardFilter, require_system
from torchinv.forward.gaussian import require_resolved
from torchinv.model.distributions import Distribution
from torchinv.model.system import System
from torchinv.rkhs.online_em import OnlineEM, RKHSBelief, checked_known
from torchinv.rkhs.smoothing import EnsembleSmoother, GaussianSmoother, Smoother


class RKHSFilter(ForwardFilter):
    """Each run learns its own model, which is part of its belief."""

    _takes_commands = False

    def __init__(
        self,
        system: System,
        smoother: Smoother,
        known: Collection[str] = ("h", "R"),
        prior: Distribution | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, prior=prior)
        known = checked_known(known, ("f", "h", "Q", "R"))
        self.em = OnlineEM(system, system.sensor, smoother, known, False, True, **options)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> RKHSBelief:
        return self.em.init(self.prior, batch_axes(runs), generator)

    def step(self, belief: RKHSBelief, y: Tensor, at: Step) -> RKHSBelief:
        return self.em.step(belief, y, None, at)

    def estimate(self, belief: RKHSBelief) -> Estimate:
        return self.em.estimate(belief)

    def _fixed_step(self) -> float | None:
        return self.em.fixed_step

    def shift(self, belief: RKHSBelief, offset: Tensor) -> RKHSBelief:
        return belief._replace(state=self.em.smoother.shift(belief.state, offset))

    def model(self, belief: RKHSBelief, x: Tensor, at: Step) -> dict[str, Tensor]:
        """What a belief has learned: "f" and "h" at the states x (*batch, ..., n), and the covariances "Q" and "R"."""
        f, h = self.em.equations(belief, None, at)
        return {"f": f.function(x), "h": h.function(x), "Q": f.noise_cov, "R": h.noise_cov}


class RKHSEKF(RKHSFilter):
    """The EKF with online EM. The result's `prediction` is each measurement's forecast.

    An unknown f starts as a random walk. An unknown h starts at zero or, if f is unknown too, as the state's first
    components. The state then has no fixed meaning, and only `prediction` can be scored.

    Options:
        known: Which of "f", "h", "Q" and "R" to take from the system. By default ("h", "R").
        dictionary: `ALD()` by default, or `SlidingWindow()`.
        kernel_width: The distance in the state over which a learned function bends. By default 2.
        ridge: Shrinks the kernels' coefficients. By default 0.1.
        initial_process_noise, initial_observation_noise: First guesses at Q and R. By default 1.
        rescale_noise: Also fit their variances to the likelihood, which soon forgets the guesses. On by default.
            Q and R are the thesis's running averages if it is off, if a function and both noises are unknown, or
            with more than 64 components.
        transition_bound, observation_bound: Project the coefficients of f or h onto this Frobenius norm.
        prior: In place of the system's.
    """

    def __init__(self, system: System, **options: Any) -> None:
        smoother = GaussianSmoother.first_order(require_system(system).space, system.sensor.space)
        super().__init__(system, smoother, **options)


class RKHSUKF(RKHSFilter):
    """`RKHSEKF` with sigma points in place of Jacobians.

    The points span two successive states of n components, so they lie alpha sqrt(2 n + kappa) deviations from the
    mean. `alpha` and `beta` are those of `UKF`.
    """

    def __init__(
        self, system: System, kappa: float = 1.0, *, alpha: float = 1.0, beta: float = 0.0, **options: Any
    ) -> None:
        smoother = GaussianSmoother.unscented(require_system(system).space, system.sensor.space, kappa, alpha, beta)
        super().__init__(system, smoother, **options)
        for channel in (system.dynamics, system.sensor):
            require_resolved(smoother.transform, system, channel)


class RKHSEnKF(RKHSFilter):
    """`RKHSEKF` with an ensemble in place of a Gaussian."""

    def __init__(self, system: System, members: int = 50, **options: Any) -> None:
        smoother = EnsembleSmoother(require_system(system).space, system.sensor.space, members)
        super().__init__(system, smoother, **options)
