"""The base of the forward filters."""

from collections.abc import Sequence

from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter import AbstractForwardFilter
from torchinv.core.step import Step
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


def require_system(system: System) -> System:
    if not isinstance(system, System):
        raise InputError(f"The first argument must be a system such as systems.Growth(), got {system!r:.60}.")
    return system


class ForwardFilter(AbstractForwardFilter):
    """A filter for `system` that starts from `prior`, by default the system's.

    A subclass defines `init`, `step`, `estimate` and `shift`. It can then be simulated as the attacker, and
    assumed by `InversePF` and `InverseEnKF`. The library always calls `init` with a tuple.
    """

    def __init__(self, system: System, *, prior: Distribution | None = None) -> None:
        super().__init__(require_system(system).space, system.sensor.space.dim, system.input_dim)
        self.system = system
        self.prior = system.prior if prior is None else system.checked_prior("prior", prior).to(system.zeros())

    def _default_inputs(self, runs: int, steps: int) -> Tensor | None:
        return self.system.scheduled_inputs(runs, steps)

    def _heeded(self, observation: Tensor, at: Step) -> Tensor:
        return self.system.sensor.heeded(observation, at)

    def _blurred(self, data: Sequence[Tensor], at: Step) -> str | None:
        return "y" if self.system.sensor.blurs(data[0], at) else None

    def _fixed_step(self) -> float | None:
        return self.system.fixed_step
