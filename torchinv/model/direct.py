"""Calls a system's f, h or g for a user: on any batch shape, on NumPy, and with the step's context as keywords."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.complex import to_complex, to_real
from torchinv.core.errors import InputError
from torchinv.model.channel import Channel
from torchinv.model.equation import Situation

OWN_AXES = {"k": 0, "t": 0, "dt": 0, "u": 1, "last_u": 1, "w": 1, "command": 1, "cov": 2}  # after the batch's
PRECISIONS = {
    "float32": torch.float32,
    "complex64": torch.float32,
    "float64": torch.float64,
    "complex128": torch.float64,
}


def evaluated(system: Any, channel: Channel, x: Numbers, given: Mapping[str, Numbers]) -> Any:
    """The function's own value at x, with no noise."""
    name, like = channel.function.name, system.zeros()
    states = as_tensor("x", x, complex_too=True).to(like.device)
    is_complex = states.is_complex()
    if is_complex and not system._is_complex:
        raise InputError(f"{name} takes real states. Complex ones need a ComplexSystem.")
    states = to_real(torch.atleast_1d(states)) if is_complex else torch.atleast_1d(states)
    if states.shape[-1] != system.state_dim:
        size = system.state_dim / (1 + is_complex)
        raise InputError(f"{name} takes states of shape (..., {size:g}), got {tuple(np.shape(x))}.")
    # Data that have a precision keep it. Python's numbers have none, and take the system's.
    own = str(getattr(x, "dtype", "")).removeprefix("torch.")
    states = states.to(PRECISIONS.get(own, like.dtype))
    context = _context(system, channel, given, states)
    for key in context.keys() & {"k", "t", "dt"}:  # A column, as the function itself gets it, is no further batch axis.
        if states.ndim > 1 and context[key].ndim == states.ndim and context[key].shape[-1] == 1:
            context[key] = context[key].squeeze(-1)
    leading = {key: value.shape[: value.ndim - OWN_AXES[key]] for key, value in context.items()}
    try:
        batch = torch.broadcast_shapes(states.shape[:-1], *leading.values())
    except RuntimeError as error:
        shapes = ", ".join(f"{key} {tuple(shape)}" for key, shape in ({"x": states.shape[:-1]} | leading).items())
        raise InputError(f"The batch shapes given to {name} do not broadcast: {shapes}.") from error

    def flat(value: Tensor, axes: int) -> Tensor:
        shape = value.shape[value.ndim - axes :]
        return value.expand((*batch, *shape)).reshape(batch.numel(), *shape)

    value = _by_step(channel, flat(states, 1), {key: flat(part, OWN_AXES[key]) for key, part in context.items()})
    value = value.reshape(*batch, value.shape[-1])
    value = to_complex(value) if is_complex and _returns_complex(system, channel) else value
    return value if isinstance(x, Tensor) or not hasattr(x, "__array__") else value.numpy(force=True)


def _context(system: Any, channel: Channel, given: Mapping[str, Numbers], states: Tensor) -> dict[str, Tensor]:
    """What the function asks for. The rest is ignored, so that one set of keywords serves f, h and g."""
    function = channel.function
    if strangers := sorted(given.keys() - OWN_AXES.keys()):
        raise InputError(f"{function.name} takes the keywords {', '.join(OWN_AXES)}, not {', '.join(strangers)}.")
    values = {key: as_tensor(key, value).to(states.device) for key, value in given.items() if value is not None}
    if "u" in values and not system.input_dim:
        raise InputError("u was given, but the model has no known inputs. Build it with input_dim.")
    wanted = [key for key in function.wanted if key in OWN_AXES and (key != "command" or function.commanded)]
    sizes = {"u": system.input_dim, "last_u": system.input_dim, "cov": system.state_dim}
    defaults = {"dt": as_tensor("dt", system.dt).to(states.device)}
    if "k" in values and "dt" not in values:
        defaults["t"] = values["k"].double() * system.dt
    if "w" in wanted:
        sizes["w"] = channel._noise_like(states).shape[-1]
        defaults["w"] = states.new_zeros(sizes["w"]) + channel.noise.expectation()
    if "command" in wanted:
        sizes["command"] = system.probe()[1].command.shape[-1]
    values = defaults | values
    if missing := [key for key in wanted if key not in values]:
        raise InputError(f"{function.name} asks for {', '.join(missing)}: pass {missing[0]}=... by name.")
    for key in filter(sizes.__contains__, wanted):
        values[key] = torch.atleast_1d(values[key])
        if values[key].shape[-OWN_AXES[key] :] != (shape := (sizes[key],) * OWN_AXES[key]):
            raise InputError(f"{key} must end in the shape {shape}, got {tuple(values[key].shape)}.")
    return {key: values[key] for key in wanted}


def _by_step(channel: Channel, states: Tensor, context: dict[str, Tensor]) -> Tensor:
    """A function gets k as one number, so each distinct one takes a call."""
    k = context.pop("k", states.new_zeros(len(states)))
    if not k.isfinite().all():
        raise InputError("k must be finite.")
    numbers, counts = k.unique(return_counts=True)
    order, pieces = k.argsort(stable=True), []
    for number, rows in zip(numbers.tolist() or [0], order.split(counts.tolist() or [0]), strict=True):
        chosen: dict[str, Any] = {key: part[rows] for key, part in context.items()}
        pieces.append(channel._evaluate(states[rows], Situation(number, **chosen)))
    return torch.cat(pieces)[order.argsort()]


def _returns_complex(system: Any, channel: Channel) -> bool:
    """For a `ComplexSystem`, whose matrices are complex, and whose functions may be real."""
    unconverted, (x, at) = getattr(channel.function, "unconverted", None), system.probe()
    return unconverted is None or bool(unconverted(x, channel._seen(at)).is_complex())
