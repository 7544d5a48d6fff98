"""A covariance held as a square root, which spans twice as many orders of magnitude as the matrix does."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.nn.functional import pad

from torchinv.core import unrolled
from torchinv.core.shortcuts import once, surely

EPSILON = torch.finfo(torch.float64).eps
# How far short of definite rounding can leave a singular sum, on a unit scale: that of float64, and that of a noise
# that was given in float32.
SHORTFALL, SHORTFALL_IN_FLOAT32 = 64 * EPSILON, 1e-6
# Tried in turn. Without the middle ones, a float64 sum that just misses the first would keep only six digits.
SHORTFALLS = (100 * SHORTFALL, 1e-10, 1e-8, SHORTFALL_IN_FLOAT32)
RESOLVED = 1e-22  # the smallest share of a variance that its root holds to five digits
ADDITIONS = (torch.add, Tensor.add, Tensor.__add__, operator.add)

Covariance = Tensor | Any
"""A matrix (..., n, n) or a `Factor`. The functions of `linalg` take either."""


class Factor:
    """The matrix root root', for a float64 `root` (..., n, k). Code that does not know this class sees that matrix."""

    def __init__(self, root: Tensor) -> None:
        self.root = root

    @classmethod
    def of(cls, cov: Covariance) -> "Factor":
        if isinstance(cov, Factor):
            return cov
        matrix = once(cov).double()
        return (cls(matrix[..., :0]) + matrix).expand(*cov.shape)

    @classmethod
    def of_points(cls, offsets: Tensor, weights: Tensor) -> "Factor":
        """The second moment of `offsets` (..., N, n) under `weights` (..., N), which may be negative."""
        weights = weights.unsqueeze(-1)
        factor = cls((weights.clamp_min(0).sqrt() * offsets).mT)
        return factor if surely(weights >= 0) else factor + (weights.clamp_max(0) * offsets).mT @ offsets

    @property
    def shape(self) -> torch.Size:
        return self.root.shape[:-1] + self.root.shape[-2:-1]

    def dense(self) -> Tensor:
        root = once(self.root)
        matrix = root @ root.mT
        return ((matrix + matrix.mT) / 2).expand(*self.root.shape[:-1], -1)

    def expand(self, *shape: int) -> "Factor":
        return Factor(self.root.expand(*shape[:-1], -1))

    def triangular(self) -> Tensor:
        """The Cholesky factor, with a zero column for each component that the earlier ones determine."""
        root = once(self.root)
        dim, width = root.shape[-2:]
        root = pad(root, (0, max(dim - width, 0)))
        floor = 4 * root.shape[-1] * EPSILON * torch.linalg.vector_norm(root.detach(), dim=-1)
        lower = None if is_compiling() or unrolled.pays(root) else _by_qr(root, floor)
        return (_by_projection(root, floor) if lower is None else lower).expand(*self.root.shape[:-1], -1)

    def __add__(self, other: Covariance) -> Any:
        """`other` may be singular, or even indefinite. A sum that is no covariance is NaN."""
        if isinstance(other, Factor):
            return Factor(_side_by_side(self.root, other.root))
        if not isinstance(other, Tensor) or other.shape[-2:] != self.shape[-2:]:
            return self.dense() + other
        other = other.double()
        # With D about the diagonal of `other` and L L' = self + D, the sum is L (I + L^-1 (other - D) L^-T) L'.
        # The bracket is on a unit scale, however wide `self` is.
        sizes = other.diagonal(dim1=-2, dim2=-1).detach().abs()
        sizes = sizes + (sizes > 0) * RESOLVED * once(self.root).detach().square().sum(-1)
        lower = Factor(_side_by_side(once(self.root), torch.diag_embed(sizes.sqrt()))).triangular()
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        used = (lower.diagonal(dim1=-2, dim2=-1) != 0).unsqueeze(-1)
        inverse = torch.linalg.solve_triangular(lower + identity * ~used, identity, upper=False) * used
        bracket = identity + inverse @ (other - torch.diag_embed(sizes)) @ inverse.mT
        # How many times thinner than its component each direction is, and so how much less exact.
        thinness = torch.linalg.vector_norm(lower.detach(), dim=-1) * inverse.detach().diagonal(dim1=-2, dim2=-1)
        total = Factor(lower @ _unit_cholesky(bracket, thinness))
        return total.expand(*torch.broadcast_shapes(self.shape, other.shape))

    __radd__ = __add__

    def __getitem__(self, index: Any) -> Tensor:
        return self.dense()[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "root" or not hasattr(Tensor, name):
            raise AttributeError(name)
        return getattr(self.dense(), name)

    def __repr__(self) -> str:
        return f"Factor of {self.dense()}"

    @classmethod
    def __torch_function__(cls, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in ADDITIONS and len(args) == 2 and not kwargs:  # how torch.compile spells a sum
            return cls.__add__(*(args if isinstance(args[0], Factor) else args[::-1]))
        arguments = [type(arg)(map(dense, arg)) if isinstance(arg, list | tuple) else dense(arg) for arg in args]
        return function(*arguments, **(kwargs or {}))


def _on_the_matrix(name: str) -> Callable[..., Any]:
    return lambda self, *others: getattr(self.dense(), name)(*map(dense, others))


for _name in ("sub", "rsub", "mul", "rmul", "truediv", "matmul", "pow", "neg", "lt", "le", "gt", "ge"):
    setattr(Factor, f"__{_name}__", _on_the_matrix(f"__{_name}__"))


def dense(cov: Covariance) -> Tensor:
    return cov.dense() if isinstance(cov, Factor) else cov


def _side_by_side(left: Tensor, right: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    return torch.cat([left.expand(*batch, -1, -1), right.expand(*batch, -1, -1)], -1)


def _by_qr(root: Tensor, floor: Tensor) -> Tensor | None:
    """None for a singular matrix, whose QR has neither zero columns nor a gradient."""
    lower = torch.linalg.qr(root.mT)[1].mT
    pivots = lower.diagonal(dim1=-2, dim2=-1)
    return lower * pivots.sign().unsqueeze(-2) if surely(pivots.abs() > floor) else None


def _by_projection(rest: Tensor, floors: Tensor) -> Tensor:
    """Modified Gram-Schmidt on the rows."""
    columns = []
    for index, floor in enumerate(floors.unbind(-1)):
        row, floor = rest[..., :1, :], floor[..., None, None]
        size = row.square().sum(-1, keepdim=True)
        dependent = size <= floor.square()
        direction = row * torch.where(dependent, 1.0, size).rsqrt() * ~dependent
        column = (rest * direction).sum(-1, keepdim=True)
        rest = rest[..., 1:, :] - column[..., 1:, :] * direction
        columns.append(pad(column, (0, 0, index, 0)))
    return torch.cat(columns, -1)


def _unit_cholesky(matrix: Tensor, thinness: Tensor) -> Tensor:
    """Of the matrix, with as much added to its diagonal as rounding may have taken. NaN if that is not enough."""
    dim, shift = matrix.shape[-1], torch.zeros_like(matrix[..., 0].detach())
    allowances: list[Tensor | float] = [SHORTFALL, *(SHORTFALL * thinness + rung for rung in SHORTFALLS), torch.nan]
    for more in allowances:
        definite = torch.linalg.cholesky_ex(matrix.detach() + torch.diag_embed(shift - dim * SHORTFALL / 2))[1] == 0
        if surely(definite):
            break
        shift = torch.where(definite.unsqueeze(-1), shift, dim * more)
    lower: Tensor = torch.linalg.cholesky_ex(matrix + torch.diag_embed(shift))[0]
    return lower + 0 * shift.unsqueeze(-1)
