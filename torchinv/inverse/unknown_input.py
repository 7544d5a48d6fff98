"""Inverse filters against an attacker who does not know the input (thesis chapter 4).

Both estimate the attacker's state and input estimates together, and return the latter as `input_mean`. They need
the true `u` only if h or g asks for it.
"""

from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.forward.base import ForwardFilter
from torchinv.forward.unknown_input import UnknownInputEKF, UnknownInputKF
from torchinv.inverse.kalman import InverseEKF
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


class InverseUnknownInputEKF(InverseEKF):
    """`InverseEKF` over the attacker's (xhat, uhat). By default it assumes `UnknownInputEKF(system)`."""

    _twin: type[UnknownInputEKF] = UnknownInputEKF

    def __init__(
        self, system: System, assumed: ForwardFilter | None = None, *, prior: Distribution | None = None
    ) -> None:
        assumed = assumed or self._twin(system)
        if not isinstance(assumed, UnknownInputEKF):
            raise InputError(
                f"{type(self).__name__} can assume an UnknownInputKF or an UnknownInputEKF, not "
                f"{type(assumed).__name__}. InverseEKF takes any Kalman-type filter."
            )
        super().__init__(system, assumed, prior=prior)

    def _default_inputs(self, runs: int, steps: int) -> Tensor | None:
        if self.system.sensor.uses_input or self.system.action.uses_input:
            return super()._default_inputs(runs, steps)
        return self.zeros(runs, steps, self.input_dim)


class InverseUnknownInputKF(InverseUnknownInputEKF):
    """Exact for a linear Gaussian system. By default it assumes `UnknownInputKF(system)`."""

    _twin = UnknownInputKF

    def __init__(
        self, system: System, assumed: ForwardFilter | None = None, *, prior: Distribution | None = None
    ) -> None:
        super().__init__(system, assumed, prior=prior)
        for channel in (system.dynamics, system.sensor, system.action):
            channel.require_linear("InverseUnknownInputKF", "InverseUnknownInputEKF", *system.probe())
