"""Tests that let a step skip work. Each says no under torch.compile, where a branch on data would break the graph."""

import math

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.compiler import is_compiling
from torch.func import debug_unwrap

from torchinv.core.errors import InputError


def surely(condition: Tensor) -> bool:
    """Whether every entry is known to be true. The code must be right, if slower, when this says no."""
    return not is_compiling() and bool(debug_unwrap(condition).all())  # Under vmap, that covers its axis too.


def surely_finite(values: Tensor) -> bool:
    """Like `surely(values.isfinite())`, in one pass."""
    return not is_compiling() and math.isfinite(debug_unwrap(values).detach().sum())


def refusing(wrong: Tensor, message: str, result: Tensor) -> Tensor:
    """`result`, unless anything is `wrong`. Compiled code cannot raise, so it gives NaN, which the driver reports."""
    if is_compiling():
        return torch.where(wrong.any(), torch.nan, result)
    if not surely(~wrong):
        raise InputError(message)
    return result


def is_shared(matrices: Tensor) -> bool:
    """Whether a batch holds one matrix, which `expand` has repeated."""
    if is_compiling() or (matrices.requires_grad and matrices.is_leaf):  # A leaf's copies each get a gradient.
        return False
    strides = matrices.stride()[:-2]
    return not any(strides) or all(
        not stride or size == 1 for stride, size in zip(strides, matrices.shape, strict=False)
    )


def once(matrices: Tensor) -> Tensor:
    """A single matrix if the whole batch is copies of it, and otherwise the batch."""
    if matrices.ndim == 2 or not matrices.numel():
        return matrices
    first = matrices[(0,) * (matrices.ndim - 2)]
    # Equal values may still have different derivatives.
    return first if is_shared(matrices) or (is_plain(matrices) and surely(matrices == first)) else matrices


def is_unwrapped(*tensors: Tensor) -> bool:
    """Whether their values can be read, which those of compiled code and of torch.func cannot."""
    return not is_compiling() and all(debug_unwrap(tensor) is tensor for tensor in tensors)


def is_plain(tensor: Tensor) -> bool:
    """Whether nothing differentiates it. `requires_grad` misses forward mode, and the outer levels of torch.func."""
    return not tensor.requires_grad and is_unwrapped(tensor) and unpack_dual(tensor).tangent is None
