"""Sigma-point filters. Each draws new points for the measurement, after the process noise has been added."""

from torchinv.core.correntropy import Robustness
from torchinv.core.point_rules import Cubature, CubatureQuadrature, GaussHermite
from torchinv.core.scaled_points import unscented
from torchinv.forward.gaussian import GaussianFilter
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class UKF(GaussianFilter):
    """The unscented Kalman filter, with 2n + 1 points. By default they are Julier's.

    Args:
        kappa: With the default `alpha`, the centre's weight is kappa / (n + kappa).
        alpha: Scales the points, which lie alpha sqrt(n + kappa) deviations from the mean.
        beta: In covariances, the centre's weight gains 1 - alpha^2 + beta. Van der Merwe's usual choice is
            `kappa=0, alpha=1e-3, beta=2`.
        gate: The probability, such as 0.99, that a measurement which follows the model passes. One whose innovation
            is larger is rejected, and counts as missing.
    """

    def __init__(
        self,
        system: System,
        kappa: float = 1.0,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, unscented(kappa, alpha, beta), correntropy, prior, gate)


class CKF(GaussianFilter):
    """The cubature Kalman filter, with 2n points. It equals the UKF with kappa = 0, and takes the same `gate`."""

    def __init__(
        self,
        system: System,
        *,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, Cubature(), correntropy, prior, gate)


class QKF(GaussianFilter):
    """The Gauss-Hermite quadrature Kalman filter, with order^n points. `gate` is that of `UKF`."""

    def __init__(
        self,
        system: System,
        order: int = 3,
        *,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, GaussHermite(order), correntropy, prior, gate)


class CQKF(GaussianFilter):
    """The cubature-quadrature Kalman filter, with 2n order points. Order 1 is the CKF. `gate` is that of `UKF`."""

    def __init__(
        self,
        system: System,
        order: int = 2,
        *,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, CubatureQuadrature(order), correntropy, prior, gate)
