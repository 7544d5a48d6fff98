"""The inverse Kalman filter and its Taylor-series extensions (thesis chapter 3).

`assumed` is any Kalman-type forward filter. By default it is the one of the same name, with the same
`correntropy`.
"""

from torchinv.core.correntropy import Robustness
from torchinv.core.errors import InputError
from torchinv.core.transforms import FirstOrder, SecondOrder
from torchinv.forward.base import ForwardFilter
from torchinv.forward.dithered import DEKF
from torchinv.forward.kalman import EKF, KF, SOEKF
from torchinv.inverse.gaussian import InverseGaussianFilter
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class InverseEKF(InverseGaussianFilter):
    """An EKF on xhat' = f(xhat) + K (h(x) + v - h(f(xhat))), with the attacker's gain K held fixed."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        *,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, assumed or EKF(system, correntropy=correntropy), FirstOrder(), correntropy, prior)


class InverseKF(InverseEKF):
    """The inverse Kalman filter. It is exact for a linear Gaussian system, and refuses a non-linear one."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        *,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, assumed, correntropy=correntropy, prior=prior)
        model = self.assumed.system
        for channel in (model.dynamics, model.sensor, system.action):
            channel.require_linear("InverseKF", "InverseEKF, InverseUKF, InverseEnKF or InversePF", *system.probe())
        if assumed is None:
            self.assumed = KF(system, correntropy=correntropy)


class InverseSOEKF(InverseGaussianFilter):
    """`InverseEKF` with the second-order terms of the attacker's step and of g."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        *,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, assumed or SOEKF(system, correntropy=correntropy), SecondOrder(), correntropy, prior)


class InverseDEKF(InverseEKF):
    """`InverseEKF` against a dithering attacker, by default `DEKF(system)`.

    Without `dither_known`, it replays that attacker with the plain h.
    """

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        *,
        dither_known: bool = True,
        prior: Distribution | None = None,
    ) -> None:
        assumed = assumed or DEKF(system)
        if not isinstance(assumed, DEKF):
            raise InputError(
                f"InverseDEKF assumes a DEKF, not {type(assumed).__name__}. InverseEKF takes other filters."
            )
        super().__init__(system, assumed if dither_known else EKF(assumed.system, prior=assumed.prior), prior=prior)
