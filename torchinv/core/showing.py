"""Short texts for filters, data and results."""

import inspect
from collections.abc import Mapping
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchinv.core.recipe import arguments

WIDTH = 100
MAX_ENTRIES = 6  # of an array or a list that is written out


def with_settings(module: nn.Module) -> str:
    """Its class and every setting that is not None, then the number of trainable parameters if it has any."""
    defaults = {
        name: None if parameter.default is parameter.empty else parameter.default
        for name, parameter in list(inspect.signature(type(module).__init__).parameters.items())[1:]
    }
    settings = {name: _present(module, name, value) for name, value in (defaults | arguments(module)).items()}
    parts = _parts({name: value for name, value in settings.items() if value is not None})
    count = sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
    return _call(type(module).__name__, parts) + f" with {count:,} trainable parameters" * bool(count)


def with_shapes(record: Any, **instead: Any) -> str:
    """A dataclass of tensors, by their shapes. Some fields can be shown as something else `instead`."""
    fields = {name: value for name, value in (vars(record) | instead).items() if hasattr(value, "shape") or value}
    parts = [f"{name}={tuple(value.shape) if hasattr(value, 'shape') else value}" for name, value in fields.items()]
    dtype = str(next(iter(fields.values())).dtype).removeprefix("torch.")
    return _call(type(record).__name__, [*parts, f"dtype={dtype}"])


def _present(module: nn.Module, name: str, given: Any) -> Any:
    """The attribute of that name, which shows a default that was filled in, and later changes."""
    value = getattr(module, name, None)
    is_inherited = name in ("prior", "inverse_prior", "initial", "input_prior")
    return value if isinstance(value, Number | str | nn.Module) and not is_inherited else given


def _parts(settings: Mapping[str, Any]) -> list[str]:
    return [f"{name}={_short(value)}" for name, value in settings.items()]


def _short(value: Any) -> str:
    if isinstance(value, nn.Module):
        if hasattr(value, "state_dim") and hasattr(value, "sensor"):  # a system, whose own repr has its settings
            return f"{type(value).__name__}({value.state_dim} state{'s' * (value.state_dim != 1)})"
        given = {name: part for name, part in arguments(value).items() if name != "system" and part is not None}
        return f"{type(value).__name__}({', '.join(_parts(given))})"
    if isinstance(value, partial):
        return f"{_short(value.func)}({', '.join(_parts(value.keywords))})"
    if isinstance(value, Tensor | np.ndarray):
        is_small = np.prod(value.shape) <= MAX_ENTRIES
        return _short(value.tolist()) if is_small else f"<{' x '.join(map(str, value.shape))}>"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key}: {_short(part)}' for key, part in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join([*map(_short, value[:MAX_ENTRIES]), *['...'] * (len(value) > MAX_ENTRIES)])}]"
    return f"{value:.6g}" if isinstance(value, float) else getattr(value, "__name__", None) or repr(value)


def _call(name: str, parts: list[str]) -> str:
    if len(line := f"{name}({', '.join(parts)})") <= WIDTH:
        return line
    lines = [""]
    for part in parts:
        if lines[-1] and len(lines[-1]) + len(part) > WIDTH - 6:
            lines.append("")
        lines[-1] += f" {part},"
    return "\n".join([f"{name}(", *(f"   {line}" for line in lines), ")"])
