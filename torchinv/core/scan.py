"""Recursions over time in a logarithmic number of operations, and with linear work (Blelloch, 1990).

Every tensor here is (runs, steps, rows, columns). Either of the first two sizes is 1 if all share the value.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchinv.core import linalg, unrolled
from torchinv.core.shortcuts import is_unwrapped

Maps = tuple[Tensor, ...]
"""The numbers that describe each row's map from one state to the next."""


def states(
    maps: Maps,
    start: Tensor,
    count: int,
    compose: Callable[[Maps, Maps], Maps],
    apply: Callable[[Maps, Tensor], Tensor],
) -> Tensor:
    """`start` and the `count - 1` states that follow it. `compose` takes the earlier map first."""
    if count == 1:
        return start
    odd, pairs = count // 2, (count - 1) // 2
    firsts, evens = tuple(_alternate(part, 0, odd) for part in maps), start
    if pairs:
        seconds = tuple(_alternate(part, 1, pairs) for part in maps)
        evens = states(compose(tuple(head(part, pairs) for part in firsts), seconds), start, pairs + 1, compose, apply)
    odds = apply(firsts, head(evens, odd))
    result = odds.new_empty(*odds.shape[2:], len(odds), count).permute(2, 3, 0, 1)  # the layout of `unrolled`
    result[:, 0::2], result[:, 1::2] = evens, odds
    return result


def affine_states(slope: Tensor, offset: Tensor, start: Tensor, count: int) -> Tensor:
    """The `states` of the recursion x -> slope x + offset, on columns."""

    def apply(maps: Maps, state: Tensor) -> Tensor:
        return times(maps[0], state) + maps[1]

    def compose(first: Maps, second: Maps) -> Maps:
        return matmul(second[0], first[0]), apply(second, first[1])

    return states((slope, offset), start, count, compose, apply)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    return in_layout(linalg.matmul(left, right))


def in_layout(product: Tensor) -> Tensor:
    """Has its gradient arrive in the layout that it has itself. Slices lose that, which makes `backward` far slower."""
    if product.requires_grad and product.stride(-2) >= unrolled.MIN_BATCH and is_unwrapped(product):
        product.register_hook(lambda grad: None if grad is None else unrolled.batch_innermost(grad))
    return product


def times(matrix: Tensor, column: Tensor) -> Tensor:
    """matrix @ column, without a copy for each run of a matrix that they share."""
    if matrix.shape[-1] == 1:
        return matrix * column
    if len(matrix) == 1 and matrix.shape[-2] * matrix.shape[-1] > unrolled.MAX_ENTRIES:
        return torch.einsum("rsij,rsjk->rsik", matrix, column)
    return matmul(matrix, column)


def head(rows: Tensor, count: int) -> Tensor:
    return rows if rows.shape[1] <= count else rows[:, :count]


def inverse(matrices: Tensor) -> Tensor:
    """Of matrices that need not be symmetric. A singular one gives numbers that are not finite."""
    dim = matrices.shape[-1]
    if dim == 1:
        return matrices.reciprocal()
    if dim > 3 or not unrolled.pays(matrices):
        inverted: Tensor = torch.linalg.inv_ex(matrices)[0]
        return inverted
    # By cofactors, which need no pivots, and so are a few operations on the whole batch.
    rows = [row.unbind(-1) for row in matrices.unbind(-2)]

    def cofactor(i: int, j: int) -> Tensor:
        if dim == 2:
            return rows[1 - i][1 - j] if i == j else -rows[1 - i][1 - j]
        upper, lower, left, right = rows[i - 2], rows[i - 1], j - 2, j - 1
        return torch.addcmul(upper[left] * lower[right], upper[right], lower[left], value=-1)

    adjugate = torch.stack([cofactor(i, j) for j in range(dim) for i in range(dim)]).unflatten(0, (dim, dim))
    determinant = sum(entry * factor for entry, factor in zip(rows[0], adjugate[:, 0], strict=True))
    return (adjugate / determinant).movedim((0, 1), (-2, -1))


def _alternate(rows: Tensor, first: int, count: int) -> Tensor:
    if rows.shape[1] == 1:
        return rows
    chosen = rows[:, first : first + 2 * count : 2]
    return unrolled.batch_innermost(chosen) if 1 < rows.shape[-1] <= unrolled.MAX_FACTOR_DIM else chosen
