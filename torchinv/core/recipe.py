"""Modules that remember how they were built, so that they can be shown and saved."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor, nn


@dataclass(frozen=True)
class Foreign:
    """Stands for an argument that is not torchinv's own, such as a function, which may not survive a pickle."""

    name: str

    def __repr__(self) -> str:
        return self.name


class Recorded(nn.Module):
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _recording(cls.__init__)  # type: ignore[method-assign]


def arguments(module: nn.Module) -> dict[str, Any]:
    """What the module's constructor was given, by name, without the defaults. Later changes do not show."""
    positional, named = vars(module).get("_torchinv_arguments", ((), {}))
    names = list(inspect.signature(type(module).__init__).parameters)[1:]
    return dict(zip(names, positional, strict=False)) | named


def _recording(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def recording(self: nn.Module, /, *positional: Any, **named: Any) -> None:
        if "_torchinv_arguments" not in vars(self):  # or this is a subclass's call of its base
            vars(self)["_torchinv_arguments"] = _kept(positional), _kept(named)
        init(self, *positional, **named)

    return recording


def _kept(value: Any) -> Any:
    if value is None or isinstance(value, Number | str | nn.Module | nn.Parameter):
        return value
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, Mapping):
        return {key: _kept(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | set | frozenset):
        return (tuple if isinstance(value, tuple) else list)(map(_kept, value))
    if isinstance(value, type) and value.__module__.startswith("torchinv."):
        return value
    if isinstance(value, functools.partial) and not value.args and isinstance(_kept(value.func), type):
        return functools.partial(value.func, **_kept(value.keywords))
    if not callable(value) and hasattr(value, "__array__"):
        return np.asarray(value)
    return Foreign(getattr(value, "__name__", type(value).__name__))
