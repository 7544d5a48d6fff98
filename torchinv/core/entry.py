"""What stands between a caller and a filter's methods, including those of a user's own filter."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from torchinv.core.step import Step

Method = TypeVar("Method", bound=Callable[..., Any])

DEVICE_TYPES = ("cpu", *([device.type] if (device := torch.accelerator.current_accelerator()) else []))


def without_autocast(function: Method) -> Method:
    """A filter's recursion does not survive products in 16 bits, so it always computes in its own dtype."""

    @wraps(function)
    def in_own_dtype(*arguments: Any, **keywords: Any) -> Any:
        for device_type in DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                with torch.autocast(device_type, enabled=False):
                    return in_own_dtype(*arguments, **keywords)
        return function(*arguments, **keywords)

    # torch.compile limits the graphs of one code object, so each method gets its own.
    wrapper: Any = in_own_dtype
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__qualname__)
    return cast(Method, wrapper)


def checking(step: Method) -> Method:
    """Has the filter convert and check the data of a step that does not come from the library itself."""

    @wraps(step)
    def checked_step(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            bound = inspect.signature(step).bind(self, *arguments, **keywords)
            arguments, keywords = bound.args[1:], bound.kwargs
        if arguments and isinstance(arguments[-1], Step) and not arguments[-1].checked:
            belief, at = arguments[0], arguments[-1]
            return self._checked_result(belief, step(self, belief, *self._checked_row(*arguments), **keywords), at)
        return step(self, *arguments, **keywords)

    return checked_step  # type: ignore[return-value]
