"""The base of inverse filters that know the system, and how they replay the attacker's filter."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.errors import InputError
from torchinv.core.filter import InverseFilter
from torchinv.core.filter_base import Belief
from torchinv.core.outlook import not_using
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step, changed
from torchinv.core.tensors import repeat_for
from torchinv.forward.base import ForwardFilter, require_system
from torchinv.model.distributions import Distribution
from torchinv.model.equation import asks_for_command
from torchinv.model.screening import Screening
from torchinv.model.simulation import require_matching
from torchinv.model.system import System


class ModelInverseFilter(Screening, InverseFilter):
    """An inverse filter for `system` that starts from `prior`, by default the system's inverse prior."""

    closed_loop = False
    observes_moves = False  # whether it conditions on the steps of x, and so can do without actions
    _takes_commands = False

    def __init__(self, system: System, prior: Distribution | None) -> None:
        require_system(system)
        super().__init__(system.state_dim, system.action.space.dim, system.input_dim, angles=system.space.angles)
        if not self._takes_commands:
            system.require_open_loop(type(self).__name__)
        self.system, self.closed_loop, self.observes_moves = system, system.closed_loop, system.is_steered
        self.prior = system.inverse_prior if prior is None else system.checked_prior("prior", prior).to(system.zeros())

    def _default_inputs(self, runs: int, steps: int) -> Tensor | None:
        return self.system.scheduled_inputs(runs, steps)

    def _heeded(self, observation: Tensor, at: Step) -> Tensor:
        if self.closed_loop and asks_for_command(self.system.action):
            return observation  # Its noise differs from one guess at the command to the next.
        return self.system.action.heeded(observation, at)

    def _checked_data(self, given: Sequence[Numbers], *others: Any, **named: Any) -> tuple[list[Tensor], Timeline]:
        return super()._checked_data([given[0], self._actions(*given)] if self.closed_loop else given, *others, **named)

    def _checked_row(self, belief: Any, *row: Any) -> tuple[Any, ...]:
        if self.closed_loop and len(row) == 3:
            row = row[0], self._actions(*row[:2]), row[2]
        return super()._checked_row(belief, *row)

    def _actions(self, x: Numbers, a: Numbers) -> Numbers:
        """In a closed loop, None or actions without components mean that all are missing."""
        if a is None or as_tensor("a", a).shape[-1:] == (0,):
            return self.zeros(*as_tensor("x", x).shape[:-1], self.action_dim) + torch.nan
        if self.system.hides_action and not as_tensor("a", a).isnan().all():
            raise InputError("The system has no action_noise, so it cannot use these actions. Give it one, or a=None.")
        return a

    def _blurred(self, data: Sequence[Tensor], at: Step) -> str | None:
        sensor, (x, a) = self.system.sensor, data
        if self.closed_loop:  # Any command will do to tell the sizes.
            at = changed(at, command=self.system.probe_commands(*self.system.probe())[0, 0])
        if sensor.is_additive and sensor.blurs(sensor.expected(x, at), at):
            return "x"
        return "a" if self.system.action.blurs(a, at) else None

    def _fixed_step(self) -> float | None:
        return self.system.fixed_step

    def _checked(self, assumed: ForwardFilter) -> ForwardFilter:
        require_matching(self.system, assumed, "assumed filter")
        if assumed.closed_loop and not self.closed_loop:
            raise InputError(
                "The assumed filter's model asks for command, but the system does not. For a closed loop, InverseKF "
                "and InversePF need a system that does."
            )
        return assumed


def replay(system: System, assumed: ForwardFilter, attackers: Belief, x: Tensor, at: Step) -> Belief:
    """Step each of the `attackers` on its own guess at the measurement of x."""
    y = system.sensor.sample(repeat_for(x, assumed.mean(attackers)), at)
    return assumed.step(attackers, y, at)


def attackers_at(assumed: ForwardFilter, means: Tensor, generator: Generator | None) -> Belief:
    """Initial beliefs of `assumed`, with its own spread and the given `means`."""
    if assumed.system is not None:  # A learned filter may have none.
        assumed.system.point_out_distortion(assumed.prior)
    with not_using("mean"):
        attackers = assumed.init(tuple(means.shape[:-1]), generator)
    return assumed.shift(attackers, means - assumed.mean(attackers))
