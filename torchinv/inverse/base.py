"""The base of inverse filters that know the system, and how they replay the attacker's filter."""

from collections.abc import Sequence

from torch import Generator, Tensor

from torchinv.core.filter import Belief, InverseFilter
from torchinv.core.step import Step
from torchinv.core.tensors import repeat_for
from torchinv.forward.base import ForwardFilter, require_system
from torchinv.model.distributions import Distribution
from torchinv.model.simulation import require_matching
from torchinv.model.system import System


class ModelInverseFilter(InverseFilter):
    """An inverse filter for `system` that starts from `prior`, by default the system's inverse prior."""

    def __init__(self, system: System, prior: Distribution | None) -> None:
        require_system(system)
        super().__init__(system.state_dim, system.action.space.dim, system.input_dim, angles=system.space.angles)
        self.system = system
        self.prior = system.inverse_prior if prior is None else system.checked_prior("prior", prior).to(system.zeros())

    def _default_inputs(self, runs: int, steps: int) -> Tensor | None:
        return self.system.scheduled_inputs(runs, steps)

    def _heeded(self, observation: Tensor, at: Step) -> Tensor:
        return self.system.action.heeded(observation, at)

    def _blurred(self, data: Sequence[Tensor], at: Step) -> str | None:
        sensor, (x, a) = self.system.sensor, data
        return "x" if sensor.blurs(sensor.expected(x, at), at) else "a" if self.system.action.blurs(a, at) else None

    def _fixed_step(self) -> float | None:
        return self.system.fixed_step

    def _checked(self, assumed: ForwardFilter) -> ForwardFilter:
        require_matching(self.system, assumed, "assumed filter")
        return assumed


def replay(system: System, assumed: ForwardFilter, attackers: Belief, x: Tensor, at: Step) -> Belief:
    """Step each of the `attackers` on its own guess at the measurement of x."""
    y = system.sensor.sample(repeat_for(x, assumed.mean(attackers)), at)
    return assumed.step(attackers, y, at)


def attackers_at(assumed: ForwardFilter, means: Tensor, generator: Generator | None) -> Belief:
    """Initial beliefs of `assumed`, with its own spread and the given `means`."""
    if assumed.system is not None:  # A learned filter may have none.
        assumed.system.point_out_distortion(assumed.prior)
    attackers = assumed.init(tuple(means.shape[:-1]), generator)
    return assumed.shift(attackers, means - assumed.mean(attackers))
