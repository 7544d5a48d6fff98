"""A noise given as a function, which is written before the system whose constants it asks for."""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, TypeVar

from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.module import Numbers
from torchinv.core.step import Step
from torchinv.model.equation import RESERVED, Equation, _parameters

Holder = TypeVar("Holder", bound=nn.Module)

NOT_CONSTANTS = (*RESERVED, "x", "command")


class NoiseFunction(Equation):
    """An `Equation` that can also ask for the state `x`. Without `constants`, it waits to be `bound` to a system's."""

    def __init__(
        self, name: str, function: Callable[..., Any], of_state: bool, constants: Mapping[str, Numbers] | None = None
    ) -> None:
        parameters = _parameters(function)[of_state:]
        required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
        needs = [name for name in required if name not in NOT_CONSTANTS]
        own = [parameter.name for parameter in parameters if parameter.name not in required]
        # `Equation` takes every name that is not reserved for a constant, so the others need a placeholder.
        unheld = ["x", *(needs if constants is None else ())]
        offered = {**(constants or {}), **dict.fromkeys(unheld, 0.0)}
        super().__init__(name, function, {key: offered[key] for key in offered if key not in own}, of_state=of_state)
        self.needs, self.own, self.unheld = needs, own, [name for name in unheld if name in self.wanted]
        for missing in self.unheld:
            self.constants.release(f"value_of_{missing}")

    def argument(self, name: str, x: Tensor, at: Step) -> Tensor:
        if name not in self.unheld:
            return super().argument(name, x, at)
        if name != "x":
            raise InputError(f"{self.name} asks for '{name}', but only a System's own noises and priors get constants.")
        state: Tensor | None = getattr(at, "x", None)
        if state is None:
            raise InputError(f"{self.name} asks for x, which only the process, sensor and action noises can.")
        return state.to(x).contiguous()


def asks_for_state(noise: nn.Module | None) -> bool:
    parts = () if noise is None else noise.modules()
    return any(isinstance(part, NoiseFunction) and "x" in part.wanted for part in parts)


def bound(distribution: Holder, constants: Mapping[str, Numbers]) -> Holder:
    """`distribution` with the `constants` that its functions ask for. It is then a copy, since systems may share it."""
    parts = distribution.modules() if isinstance(distribution, nn.Module) else ()
    functions = [part for part in parts if isinstance(part, NoiseFunction)]
    for function in functions:
        if shadowed := sorted(constants.keys() & function.own):
            warnings.warn(
                f"{function.name} has its own default for '{shadowed[0]}', and keeps it. Remove the default to get the "
                "system's constant, or rename the argument.",
                stacklevel=2,
            )
    if not any(function.needs for function in functions):
        return distribution
    trained = [tensor for tensor in distribution.buffers() if tensor.requires_grad]
    copies: dict[int, Any] = {id(tensor): tensor for tensor in (*distribution.parameters(), *trained)}
    copies |= {id(old): NoiseFunction(old.name, old.function, old.of_state, constants) for old in functions}
    return deepcopy(distribution, copies)
