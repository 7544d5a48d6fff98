"""Methods that give way to a subclass's own parameter, buffer or module of the same name.

torch keeps those outside the instance's dictionary. So a plain method `g` would hide a user's parameter `g`, or refuse
to let it be registered.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor, nn

Method = TypeVar("Method", bound=Callable[..., Any])

TABLES = ("_parameters", "_buffers", "_modules")


class _Yielding:
    def __init__(self, method: Any) -> None:
        self.method, method.yields = method, True

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        name = self.method.__name__
        if instance is not None and any(name in vars(instance).get(table, ()) for table in TABLES):
            raise AttributeError(name)  # so that `nn.Module.__getattr__` finds it
        return self.method.__get__(instance, owner)


def yielding(method: Method) -> Method:
    """Decorates a method of a `Hospitable` module."""
    return cast(Method, _Yielding(method))


class Hospitable(nn.Module):
    """Lets a subclass register something under the name of a `yielding` method."""

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._make_room(name, "_parameters")
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._make_room(name, "_buffers")
        super().register_buffer(name, tensor, persistent)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._make_room(name, "_modules")
        super().add_module(name, module)

    def _make_room(self, name: str, table: str) -> None:
        if isinstance(name, str) and getattr(getattr(type(self), name, None), "yields", False):
            vars(self).get(table, {}).setdefault(name, None)
