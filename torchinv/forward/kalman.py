"""The Kalman filter and its Taylor-series extensions.

`correntropy` makes an update robust to outliers, and `prior` replaces the system's.
"""

from torchinv.core.correntropy import Robustness
from torchinv.core.transforms import FirstOrder, SecondOrder
from torchinv.forward.gaussian import GaussianFilter
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class EKF(GaussianFilter):
    """The extended Kalman filter: f and h are linearised at the current mean, by autodiff."""

    def __init__(
        self, system: System, *, correntropy: Robustness | None = None, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, FirstOrder(), correntropy, prior)


class KF(EKF):
    """The Kalman filter. It is exact for a linear Gaussian system, and refuses a non-linear f or h."""

    def __init__(
        self, system: System, *, correntropy: Robustness | None = None, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, correntropy=correntropy, prior=prior)
        for channel in (system.dynamics, system.sensor):
            channel.require_linear("KF", "EKF, UKF, EnKF or PF", *system.probe())


class SOEKF(GaussianFilter):
    """The second-order EKF, whose means and covariances include the Hessians of f and h."""

    def __init__(
        self, system: System, *, correntropy: Robustness | None = None, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, SecondOrder(), correntropy, prior)
