"""Inverse Gaussian-sum filters: banks of I-EKFs (thesis section 3.3.1) or of I-GPFs (section 7.2.3)."""

from torch import Generator, Tensor

from torchinv.core import mixture
from torchinv.core.errors import require_fraction
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import BatchShape, batch_axes
from torchinv.core.limits import require_dim
from torchinv.core.particles import Particles
from torchinv.core.step import Step
from torchinv.forward.base import ForwardFilter
from torchinv.forward.gaussian_sum import GSEKF
from torchinv.inverse.base import ModelInverseFilter
from torchinv.inverse.kalman import InverseEKF
from torchinv.inverse.particle import InverseGPF
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class InverseGaussianSum(ModelInverseFilter):
    """`components` copies of one inverse filter, started around the prior, and weighed by their likelihoods.

    `spread` is the share of the prior's covariance that lies between the components' means.
    """

    def __init__(self, component: InverseEKF | InverseGPF, components: int, spread: float) -> None:
        super().__init__(component.system, component.prior)
        self.component = component
        self.components, self.spread = require_dim("components", components), require_fraction("spread", spread)

    @property
    def assumed(self) -> ForwardFilter:
        return self.component.assumed

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Particles:
        means, covs = self.system.bank_moments(self.prior, batch_axes(runs), self.components, self.spread, generator)
        return Particles.equally_weighted(self.component._start(means, covs, generator), means)

    def step(self, belief: Particles, x: Tensor, a: Tensor, at: Step) -> Particles:
        return mixture.advance(self.component, belief, (x, a), at)

    def estimate(self, belief: Particles) -> Estimate:
        return mixture.mixture_estimate(self.component, belief, self.space)


class InverseGSEKF(InverseGaussianSum):
    """A bank of I-EKFs, each over all the means and weights of the attacker's bank.

    By default it assumes a `GSEKF` with as many components.
    """

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        components: int = 5,
        *,
        spread: float = 0.5,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(InverseEKF(system, assumed or GSEKF(system, components), prior=prior), components, spread)


class InverseGSPF(InverseGaussianSum):
    """A bank of `InverseGPF`s with `particles` each. By default it assumes `EKF(system)`."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        components: int = 5,
        particles: int = 100,
        *,
        spread: float = 0.5,
        redraw_prediction: bool = True,
        prior: Distribution | None = None,
    ) -> None:
        component = InverseGPF(system, assumed, particles, redraw_prediction=redraw_prediction, prior=prior)
        super().__init__(component, components, spread)
