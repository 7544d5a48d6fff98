"""The RKHS filters in the defender's hands. They learn how xhat moves, and so assume no forward filter."""

from collections.abc import Collection
from typing import Any

from torch import Generator, Tensor

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import BatchShape, batch_axes, require_batch
from torchinv.core.step import Step
from torchinv.forward.base import require_system
from torchinv.forward.gaussian import require_resolved
from torchinv.inverse.base import ModelInverseFilter
from torchinv.model.distributions import Distribution
from torchinv.model.system import System
from torchinv.rkhs.online_em import OnlineEM, RKHSBelief, checked_known
from torchinv.rkhs.smoothing import EnsembleSmoother, GaussianSmoother, Smoother


class InverseRKHSFilter(ModelInverseFilter):
    """Each run learns its own model, which is part of its belief."""

    def __init__(
        self,
        system: System,
        assumed: None,
        smoother: Smoother,
        known: Collection[str] = ("g", "R"),
        use_state: bool = True,
        prior: Distribution | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, prior)
        if assumed is not None:
            raise InputError(f"{type(self).__name__} learns the attacker's step, so it takes no assumed filter.")
        known = {"h" if name == "g" else name for name in checked_known(known, ("f", "g", "Q", "R"))}
        # The attacker updates its estimate on every row, even if no time has passed.
        self.em = OnlineEM(system, system.action, smoother, known, use_state, False, **options)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> RKHSBelief:
        return self.em.init(self.prior, batch_axes(runs), generator)

    def step(self, belief: RKHSBelief, x: Tensor, a: Tensor, at: Step) -> RKHSBelief:
        require_batch(belief.state.log_likelihood, x)
        return self.em.step(belief, a, x if self.em.anchored else None, at)

    def estimate(self, belief: RKHSBelief) -> Estimate:
        return self.em.estimate(belief)

    def _fixed_step(self) -> float | None:
        return self.em.fixed_step


class InverseRKHSEKF(InverseRKHSFilter):
    """`RKHSEKF` on the actions, with "g" for "h" in `known`, which is ("g", "R") by default.

    With the option `use_state`, on by default, the transition starts as xhat = x and also takes x as an input.
    A known "f" or "Q" takes the system's own for that of xhat.
    """

    def __init__(self, system: System, assumed: None = None, **options: Any) -> None:
        smoother = GaussianSmoother.first_order(require_system(system).space, system.action.space)
        super().__init__(system, assumed, smoother, **options)


class InverseRKHSUKF(InverseRKHSFilter):
    """`InverseRKHSEKF` with the sigma points of `RKHSUKF` in place of Jacobians."""

    def __init__(
        self,
        system: System,
        assumed: None = None,
        kappa: float = 1.0,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        **options: Any,
    ) -> None:
        smoother = GaussianSmoother.unscented(require_system(system).space, system.action.space, kappa, alpha, beta)
        super().__init__(system, assumed, smoother, **options)
        require_resolved(smoother.transform, system, system.action)


class InverseRKHSEnKF(InverseRKHSFilter):
    """`InverseRKHSEKF` with an ensemble in place of a Gaussian."""

    def __init__(self, system: System, assumed: None = None, members: int = 50, **options: Any) -> None:
        smoother = EnsembleSmoother(require_system(system).space, system.action.space, members)
        super().__init__(system, assumed, smoother, **options)
