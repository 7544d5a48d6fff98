"""Lets a user's function mix dtypes, and NumPy arrays with tensors, where torch alone would refuse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

OPERATORS = ("add", "sub", "mul", "truediv", "matmul", "pow")
# These are meant to take a tensor of another dtype, or write into their first argument.
UNPROMOTED = ("to", "type_as", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")


class Lenient(Tensor):
    """A tensor whose operations widen float32 arguments if another one is float64. Its results are lenient too."""

    __array_ufunc__ = None  # so that NumPy leaves `array * tensor` to the tensor

    @classmethod
    def __torch_function__(cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        is_in_place = name in UNPROMOTED or (name.endswith("_") and not name.endswith("__"))

        def promoting(*args: Any, **kwargs: Any) -> Any:  # runs where a lenient tensor acts as a plain one
            return function(*(_widened(args) if _has_double(args) else args), **kwargs)

        return super().__torch_function__(
            function if is_in_place or name == "__get__" else promoting, types, args, kwargs
        )


def _has_double(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_double, value))
    return isinstance(value, Tensor) and value.dtype in (torch.float64, torch.complex128)


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    if isinstance(value, Tensor) and value.dtype in (torch.float32, torch.complex64):
        return value.to(torch.promote_types(value.dtype, torch.float64))
    return value


def _taking_arrays(name: str) -> Callable[[Tensor, Any], Any]:
    def operator(self: Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray | np.generic):
            other = torch.tensor(np.array(other, dtype=np.result_type(other, float)), device=self.device)
        return getattr(Tensor, name)(self, other)

    return operator


for _name in (f"__{side}{operator}__" for operator in OPERATORS for side in ("", "r")):
    setattr(Lenient, _name, _taking_arrays(_name))


def leniently(function: Callable[..., Any], *arguments: Tensor, **keywords: Tensor) -> Any:
    result = function(
        *(value.as_subclass(Lenient) for value in arguments),
        **{name: value.as_subclass(Lenient) for name, value in keywords.items()},
    )
    return result.as_subclass(Tensor) if isinstance(result, Tensor) else result
