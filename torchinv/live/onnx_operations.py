"""Operations that ONNX lacks, or that ONNX Runtime has only in float32, in terms of those that both have."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchinv.core import unrolled
from torchinv.core.errors import InputError
from torchinv.core.linalg import diagonal, matmul

aten = torch.ops.aten


def _number(value: Any, like: Tensor) -> Any:
    return torch.tensor(value, dtype=like.dtype) if isinstance(value, float) else value


def _with_all_digits(operation: Any, first: Tensor, *others: Any, **keywords: Any) -> Tensor:
    """The exporter would round a Python number to float32."""
    if first.dtype != torch.float64 or not any(isinstance(other, float) for other in others):
        return operation(first, *others, **keywords)
    if operation is aten.clamp.default:
        others = tuple(None if other is None else float(other) for other in others)
    return operation.overloadpacket(first, *(_number(other, first) for other in others), **keywords)


def _atan(slope: Tensor) -> Tensor:
    if slope.dtype != torch.float64:
        return slope.atan()
    slope = torch.where(slope.abs() > 2.0**100, slope.sign() * 2.0**100, slope)
    angle = slope.float().atan().double()
    sine, cosine = angle.sin(), angle.cos()
    return angle + (slope * cosine - sine) / (cosine + slope * sine)  # The tangent of what is left is that itself.


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    zero, half_turn = _number(0.0, y), _number(math.pi, y)
    angle = _atan(y / torch.where(x < 0, x, x.abs())) + torch.where(x < 0, _copysign(half_turn, y), zero)
    return torch.where((x == 0) & (y == 0), zero, angle)


def _copysign(size: Tensor, sign: Tensor) -> Tensor:
    return torch.where(sign < 0, -size.abs(), size.abs())


def _cosh(value: Tensor) -> Tensor:
    return (value.exp() + (-value).exp()) / 2


def _asinh(value: Tensor) -> Tensor:
    if value.dtype != torch.float64:
        return value.asinh()
    return _copysign((value.abs() + (value * value + 1).sqrt()).log(), value)


def _cholesky(cov: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
    lower = unrolled.cholesky(cov, torch.zeros_like(diagonal(cov)))
    return lower, (~(diagonal(lower) > 0).all(-1)).int()


def _solve(matrix: Tensor, other: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False) -> Tensor:
    if unitriangular:
        raise InputError("ONNX has no triangular solver")
    inverse = unrolled.triangular_inverse(matrix.mT).mT if upper else unrolled.triangular_inverse(matrix)
    return matmul(inverse, other) if left else matmul(other, inverse)


_TAKE_NUMBERS = [
    *(getattr(aten, name).Tensor for name in ("add", "sub", "mul", "div", "add_", "sub_", "mul_", "div_")),
    *(getattr(aten, name).Scalar for name in ("add", "sub", "mul", "div", "rsub", "remainder", "fmod")),
    *(getattr(aten, name).Scalar for name in ("eq", "ne", "lt", "le", "gt", "ge", "masked_fill")),
    *(getattr(aten, name).default for name in ("clamp", "clamp_min", "clamp_max")),
    aten.pow.Tensor_Scalar,
]

SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    **{operation: partial(_with_all_digits, operation) for operation in _TAKE_NUMBERS},
    aten.atan.default: _atan,
    aten.atan2.default: _atan2,
    aten.asin.default: lambda sine: _atan2(sine, ((1 - sine) * (1 + sine)).sqrt()),
    aten.acos.default: lambda cosine: _atan2(((1 - cosine) * (1 + cosine)).sqrt(), cosine),
    aten.tan.default: lambda angle: angle.sin() / angle.cos(),
    aten.sinh.default: lambda value: value.tanh() * _cosh(value),
    aten.cosh.default: _cosh,
    aten.asinh.default: _asinh,
    aten.hypot.default: lambda first, second: (first * first + second * second).sqrt(),
    aten.copysign.Tensor: _copysign,
    aten.addcmul.default: lambda base, first, second, value=1: base + first * second * _number(float(value), base),
    aten.linalg_cholesky_ex.default: _cholesky,
    aten.linalg_solve_triangular.default: _solve,
}
