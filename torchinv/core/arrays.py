"""Turns whatever Python, NumPy or pandas hands over into a tensor."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.core.errors import InputError

Numbers = Any
"""A number, nested lists of numbers, a NumPy array, a pandas column or table, a tensor or an `nn.Parameter`."""

SECOND = np.timedelta64(1, "s")


def as_tensor(name: str, value: Numbers, complex_too: bool = False) -> Tensor:
    """A tensor as it is; anything else as a float64 tensor, which loses nothing.

    What is masked or missing becomes NaN, and a duration becomes seconds.
    """
    if isinstance(value, Tensor):
        return _missing_whole(value) if complex_too and value.is_complex() else value
    if isinstance(value, int | float):
        return torch.full((), value, dtype=torch.float64)
    try:
        array = _as_array(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in a regular array: {error}") from error
    if array.dtype.kind == "c" and not complex_too:
        raise InputError(f"{name} must be real numbers, got complex ones.")
    tensor = torch.from_numpy(np.array(array, order="C"))
    return _missing_whole(tensor) if tensor.is_complex() else tensor


def _missing_whole(numbers: Tensor) -> Tensor:
    """A plain NaN among complex numbers is nan + 0j, whose zero was never observed."""
    return torch.where(numbers.isnan(), complex(torch.nan, torch.nan), numbers)


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`. The host need not wait for a copy that it sends, only for one that it fetches."""
    return tensor if tensor.device == device else tensor.to(device, non_blocking=tensor.is_cpu)


def is_double(value: Numbers) -> bool:
    """Whether `value` says of itself that it holds 64-bit floats, which a Python list does not."""
    dtypes = [value.dtype] if hasattr(value, "dtype") else getattr(value, "dtypes", [])
    return any(str(getattr(dtype, "name", dtype)).lower().endswith(("float64", "complex128")) for dtype in dtypes)


def _as_array(value: Numbers) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _as_array(value.data))
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        return np.array([_as_array(item) for item in value])  # item by item, since NumPy would drop their masks
    array = np.asarray(value)
    match array.dtype.kind:
        case "m":
            return np.asarray(array / SECOND)
        case "M":
            raise TypeError("these are dates. A step length is the difference between two of them.")
        case "O":
            return np.array([_as_number(item) for item in array.flat]).reshape(array.shape)
        case kind:
            return array.astype(np.complex128 if kind == "c" else np.float64, copy=False)


def _as_number(item: Any) -> float | complex:
    if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):  # without importing pandas
        return np.nan
    if isinstance(item, timedelta):
        return item / timedelta(seconds=1)
    if isinstance(item, date | np.datetime64 | np.timedelta64):
        return float(_as_array(np.datetime64(item) if isinstance(item, date) else item))
    return item if isinstance(item, complex) else float(item)
