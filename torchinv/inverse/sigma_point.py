"""Inverse sigma-point filters (thesis chapter 5). Their points span the attacker's mean and its measurement.

`assumed` is any Kalman-type forward filter. By default it is the one of the same name, with the same settings.
"""

from torchinv.core.correntropy import Robustness
from torchinv.core.point_rules import Cubature, CubatureQuadrature, GaussHermite
from torchinv.core.scaled_points import unscented
from torchinv.forward.base import ForwardFilter
from torchinv.forward.sigma_point import CKF, CQKF, QKF, UKF
from torchinv.inverse.gaussian import InversePointFilter
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class InverseUKF(InversePointFilter):
    """The inverse unscented Kalman filter. `kappa`, `alpha` and `beta` place its own points, as in `UKF`.

    They need not be the attacker's.
    """

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        kappa: float = 1.0,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        assumed = assumed or UKF(system, kappa, alpha=alpha, beta=beta, correntropy=correntropy)
        super().__init__(system, assumed, unscented(kappa, alpha, beta), correntropy, prior)


class InverseCKF(InversePointFilter):
    """The inverse cubature Kalman filter."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        *,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        assumed = assumed or CKF(system, correntropy=correntropy)
        super().__init__(system, assumed, Cubature(), correntropy, prior)


class InverseQKF(InversePointFilter):
    """The inverse quadrature Kalman filter, with order^(n + m) points."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        order: int = 3,
        *,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        assumed = assumed or QKF(system, order, correntropy=correntropy)
        super().__init__(system, assumed, GaussHermite(order), correntropy, prior)


class InverseCQKF(InversePointFilter):
    """The inverse cubature-quadrature Kalman filter, with 2 (n + m) order points."""

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter | None = None,
        order: int = 2,
        *,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        assumed = assumed or CQKF(system, order, correntropy=correntropy)
        super().__init__(system, assumed, CubatureQuadrature(order), correntropy, prior)
