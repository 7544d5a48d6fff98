"""Inverse Kalman filters (thesis section 3.1)."""

from typing import NamedTuple

from torch import Generator, Tensor

from torchinv.core import kalman
from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, batch_axes
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import identity_like, sandwich
from torchinv.core.step import Step
from torchinv.core.transforms import Affine
from torchinv.forward.base import ForwardFilter
from torchinv.forward.kalman import EKF, KF
from torchinv.inverse.base import ModelInverseFilter
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class InverseGaussianBelief(NamedTuple):
    xhat: GaussianBelief  # the defender's belief about the attacker's mean
    attacker_cov: Tensor  # (*batch, n, n), the attacker's own covariance, replayed along that belief's mean


class InverseEKF(ModelInverseFilter):
    """An EKF whose transition is the assumed filter's step: xhat' = f(xhat) + K (h(x) + v - h(f(xhat))).

    As in the thesis, the attacker's gain K is evaluated at the current estimate and then held fixed, so the
    transition has slope (I - K H) F and noise K R K'. `assumed` is a KF or an EKF, by default `EKF(system)`.
    """

    def __init__(
        self, system: System, assumed: ForwardFilter | None = None, *, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, prior)
        assumed = self._checked(assumed or EKF(system))
        if not isinstance(assumed, EKF):
            raise InputError(
                f"{type(self).__name__} can assume a KF or an EKF, not {type(assumed).__name__}. "
                "InversePF and InverseEnKF can assume any forward filter."
            )
        self.assumed = assumed

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> InverseGaussianBelief:
        batch = batch_axes(runs)
        xhat = GaussianBelief(*self.system.moments(self.prior, batch), self.zeros(*batch))
        return InverseGaussianBelief(xhat, self.assumed.init(batch).cov)

    def step(self, belief: InverseGaussianBelief, x: Tensor, a: Tensor, at: Step) -> InverseGaussianBelief:
        y, y_cov = self.system.sensor.moments(x, at)
        replay = self.assumed._traced_step(belief.xhat._replace(cov=belief.attacker_cov), y, at)
        slope = (identity_like(belief.attacker_cov) - replay.gain @ replay.sensor.slope) @ replay.transition.slope
        xhat = kalman.predict(belief.xhat, Affine(replay.belief.mean, slope, sandwich(replay.gain, y_cov)))
        action = self.system.action
        xhat, _ = kalman.condition(xhat, action.linearise(xhat.mean, at), a, self.space, action.space)
        return InverseGaussianBelief(xhat, replay.belief.cov)

    def estimate(self, belief: InverseGaussianBelief) -> Estimate:
        return Estimate(*belief.xhat)


class InverseKF(InverseEKF):
    """The inverse Kalman filter, exact for a linear Gaussian system. `assumed` is `KF(system)` by default."""

    def __init__(
        self, system: System, assumed: ForwardFilter | None = None, *, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, assumed, prior=prior)
        model = self.assumed.system
        for channel in (model.dynamics, model.sensor, system.action):
            channel.require_linear("InverseKF", "InverseEKF, InverseEnKF or InversePF", *system.probe())
        if assumed is None:
            self.assumed = KF(system)
