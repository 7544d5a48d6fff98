"""A user's function, called with whichever of the time, the input and the constants it asks for."""

import inspect
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.module import Module, Numbers, as_tensor
from torchinv.core.step import Step
from torchinv.core.tensors import per_sample, repeat_for

CONTEXT = ("k", "t", "dt", "u")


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
        of_state: bool = True,
    ) -> None:
        super().__init__()
        self.name, self.function, self.of_state = name, function, of_state
        self.wanted = []
        self.constants = Module()
        for parameter in _parameters(function)[of_state:]:
            if parameter.name in CONTEXT or parameter.name in constants:
                self.wanted.append(parameter.name)
            elif parameter.default is parameter.empty:
                offered = ", ".join((*CONTEXT, *constants))
                raise InputError(f"{name} has an argument '{parameter.name}'. It can ask for: {offered}.")
        for constant in self.wanted:
            if constant not in CONTEXT:
                self.constants.hold(f"value_of_{constant}", constants[constant])

    def forward(self, x: Tensor, at: Step) -> Tensor:
        arguments = {name: self.argument(name, x, at) for name in self.wanted}
        return self.function(x, **arguments) if self.of_state else self.function(**arguments)

    def argument(self, name: str, x: Tensor, at: Step) -> Tensor:
        if name not in CONTEXT:
            constant: Tensor = getattr(self.constants, f"value_of_{name}")
            return constant
        if name == "k":
            return x.new_tensor(at.k)
        given = getattr(at, name)
        if given is None:
            raise InputError(f"{self.name} asks for {name}, but the step has none: pass Step(k, {name}=...).")
        value = as_tensor(name, given).to(x)
        if name != "u":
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
        return self.argument("matrix", torch.empty(0), Step(0))


def _multiply(x: Tensor, matrix: Tensor) -> Tensor:
    return x @ matrix.mT


def _parameters(function: Callable[..., Tensor]) -> list[inspect.Parameter]:
    if inspect.isbuiltin(function):  # torch.sin and its like publish no signature
        return []
    signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    return [p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
