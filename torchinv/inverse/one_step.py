"""The one-step-prediction forms of the I-EKF and the I-SOEKF. Row k's estimate uses the actions before k."""

from torch import Generator, Tensor

from torchinv.core.filter import require_batch
from torchinv.core.one_step import OneStepBelief, defer, resolve
from torchinv.core.step import Step
from torchinv.core.transforms import SecondOrder
from torchinv.forward.base import ForwardFilter
from torchinv.forward.one_step import OneStepEKF, OneStepSOEKF
from torchinv.inverse.gaussian import InverseGaussianBelief, InverseGaussianFilter
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class InverseOneStepEKF(InverseGaussianFilter):
    """The one-step EKF on the attacker's step. By default it assumes `OneStepEKF(system)`."""

    _twin: type[OneStepEKF] = OneStepEKF

    def __init__(
        self, system: System, assumed: ForwardFilter | None = None, *, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, assumed or self._twin(system), self._twin.transform, None, prior)

    def step(self, belief: InverseGaussianBelief, x: Tensor, a: Tensor, at: Step) -> InverseGaussianBelief:
        require_batch(belief.log_likelihood, x, a)
        transition, attacker = self._transition(belief, x, at)
        z, _ = resolve(belief.z, transition, self.assumed._vector_space)
        return InverseGaussianBelief(
            defer(z, self._action_model(z, attacker, at), a, self.system.action.space), attacker
        )

    def _start(self, mean: Tensor, cov: Tensor, generator: Generator | None) -> InverseGaussianBelief:
        z, attacker = super()._start(mean, cov, generator)
        curved = isinstance(self.transform, SecondOrder)
        return InverseGaussianBelief(OneStepBelief.start(z.mean, z.cov, self.action_dim, curved), attacker)


class InverseOneStepSOEKF(InverseOneStepEKF):
    """`InverseOneStepEKF` with second-order terms. By default it assumes `OneStepSOEKF(system)`."""

    _twin = OneStepSOEKF
