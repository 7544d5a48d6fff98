"""A user's function, called with whichever of the time, the input and the constants it asks for."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.linalg import matvec
from torchinv.core.module import Module, Numbers, as_tensor
from torchinv.core.step import Step
from torchinv.core.tensors import per_sample, repeat_for

CONTEXT = ("k", "t", "dt", "u")
RESERVED = (*CONTEXT, "last_u", "w", "cov")


@dataclass(frozen=True)
class Situation(Step):
    """A step, plus what only some functions ask for."""

    w: Tensor | None = None  # the process noise, for an f in which it is not additive
    cov: Tensor | None = None  # the attacker's covariance, for a g that depends on it


def situated(at: Step, **values: Any) -> Situation:
    return Situation(**(vars(at) | values))


class Equation(Module):
    """Calls `function` with the arguments that its signature names.

    `k` is a scalar tensor, `t` and `dt` have shape (..., 1) and `u` has shape (..., input_dim), where `...`
    are the leading axes of the state. A function `of_state` takes the state first.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Tensor],
        constants: Mapping[str, Numbers],
        extras: tuple[str, ...] = (),
        of_state: bool = True,
    ) -> None:
        super().__init__()
        self.name, self.function, self.of_state = name, function, of_state
        self.wanted = []
        self.constants = Module()
        offered = (*CONTEXT, *extras, *constants)
        for parameter in _parameters(function)[of_state:]:
            has_default = parameter.default is not parameter.empty
            if parameter.name not in offered:
                if not has_default:
                    raise InputError(
                        f"{name} has an argument '{parameter.name}'. It can ask for: {', '.join(offered)}."
                    )
                continue
            if parameter.name not in RESERVED:
                as_tensor(parameter.name, constants[parameter.name])  # so that an error has the name as given
                self.constants.hold(f"value_of_{parameter.name}", constants[parameter.name])
            elif has_default and parameter.default is not None:
                raise InputError(
                    f"{name} has its own value for '{parameter.name}', which the system would replace. Rename the "
                    "argument, or remove its default. A step length belongs in System(dt=...)."
                )
            self.wanted.append(parameter.name)

    def forward(self, x: Tensor, at: Step) -> Tensor:
        arguments = {name: self.argument(name, x, at) for name in self.wanted}
        # Contiguous, so that the function can use `view` whatever layout the fast paths have left.
        return self.function(x.contiguous(), **arguments) if self.of_state else self.function(**arguments)

    def argument(self, name: str, x: Tensor, at: Step) -> Tensor:
        if name not in RESERVED:
            constant: Tensor = getattr(self.constants, f"value_of_{name}")
            return constant
        if name == "k":
            return x.new_full((), at.k)
        given = getattr(at, name, None)
        if given is None:
            raise InputError(f"{self.name} asks for {name}, but the step has none: pass Step(k, {name}=...).")
        value = as_tensor(name, given).to(x)
        if name == "cov":
            return repeat_for(value.flatten(-2), x).unflatten(-1, value.shape[-2:])
        if name in ("t", "dt"):
            value = value.unsqueeze(-1)
        return repeat_for(value, x) if self.of_state else per_sample(value, x)


class Matrix(Equation):
    """The linear function x -> matrix x, whose Jacobian needs no autodiff."""

    def __init__(self, name: str, matrix: Numbers, columns: int) -> None:
        super().__init__(name, _multiply, {"matrix": matrix})
        if self.matrix.ndim != 2 or self.matrix.shape[1] != columns:
            raise InputError(
                f"{name} must be a function, or a matrix with {columns} columns, one per component of the "
                f"prior. Got shape {tuple(self.matrix.shape)}."
            )

    @property
    def matrix(self) -> Tensor:
        matrix: Tensor = self.constants.value_of_matrix  # type: ignore[assignment]
        return matrix

    def forward(self, x: Tensor, at: Step) -> Tensor:
        return _multiply(x, self.matrix)


def _multiply(x: Tensor, matrix: Tensor) -> Tensor:
    return matvec(matrix, x)


def _parameters(function: Callable[..., Tensor]) -> list[inspect.Parameter]:
    if inspect.isbuiltin(function):  # torch.sin and its like publish no signature
        return []
    signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    return [p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
