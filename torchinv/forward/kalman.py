"""The Kalman filter and its Taylor-series extensions.

`correntropy` makes an update robust to outliers, `gate` rejects them, and `prior` replaces the system's.
"""

from torch import Generator, Tensor

from torchinv.core.correntropy import Robustness
from torchinv.core.errors import InputError
from torchinv.core.filter_base import BatchShape, batch_axes
from torchinv.core.kalman import GaussianBelief
from torchinv.core.parallel import Block, ParallelInTime, is_unchanged
from torchinv.core.transforms import FirstOrder, SecondOrder
from torchinv.forward.gaussian import GaussianFilter
from torchinv.forward.linear import scanned
from torchinv.model.affine import can_tabulate, differs_by_run
from torchinv.model.distributions import Distribution
from torchinv.model.steady import checked_steady, forward_limit, require_constant
from torchinv.model.system import System


class EKF(GaussianFilter):
    """The extended Kalman filter: f and h are linearised at the current mean, by autodiff.

    `gate` is the probability, such as 0.99, that a measurement which follows the model passes. One whose innovation
    is larger is rejected, and counts as missing.
    """

    def __init__(
        self,
        system: System,
        *,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, FirstOrder(), correntropy, prior, gate)


class KF(ParallelInTime, EKF):
    """The Kalman filter. It is exact for a linear Gaussian system, and refuses a non-linear f or h.

    If `steady`, it starts from the prior's mean and the limiting covariance, so that its gain is constant from the
    first row. Long runs are filtered in parallel over time. `gate` is that of `EKF`.
    """

    steady = False

    def __init__(
        self,
        system: System,
        *,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
        steady: bool = False,
    ) -> None:
        super().__init__(system, correntropy=correntropy, gate=gate, prior=prior)
        for channel in (system.dynamics, system.sensor):
            channel.require_linear("KF", "EKF, UKF, EnKF or PF", *system.probe())
        self.steady = checked_steady(steady)
        if steady:
            self._require_constant_gain()

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> GaussianBelief:
        if not self.steady:
            return super().init(runs, generator)
        mean, _ = self.system.moments(self.prior, batch_axes(runs), generator)
        return self._start(mean, forward_limit(self.system).gains.cov.to(mean), generator)

    def _require_constant_gain(self) -> None:
        if self.correntropy is not None:
            raise InputError("There is no steady state with correntropy, whose gain depends on the data.")
        if self.gate is not None:
            raise InputError("There is no steady state with a gate, which makes the gain depend on the data.")
        for channel in (self.system.dynamics, self.system.sensor):
            require_constant(self.system, channel)

    def _can_scan(self, block: Block) -> bool:
        return is_plain_kf(self, block)

    def _differs_by_run(self, block: Block) -> bool:
        return any(differs_by_run(channel, block) for channel in (self.system.dynamics, self.system.sensor))

    def _scanned(
        self, belief: GaussianBelief, sequences: list[Tensor], block: Block, cut: bool
    ) -> tuple[GaussianBelief, int]:
        return scanned(self.system, belief, sequences[0], block, cut)


def is_plain_kf(module: EKF, block: Block) -> bool:
    """Whether the steps of a filter, whose model is known to be linear, are just the Kalman equations."""
    if not is_unchanged(module, KF, EKF) or module.correntropy is not None or module.gate or module.closed_loop:
        return False
    return all(can_tabulate(channel, block) for channel in (module.system.dynamics, module.system.sensor))


class SOEKF(GaussianFilter):
    """The second-order EKF, whose means and covariances include the Hessians of f and h. `gate` is that of `EKF`."""

    def __init__(
        self,
        system: System,
        *,
        correntropy: Robustness | None = None,
        gate: float | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, SecondOrder(), correntropy, prior, gate)
