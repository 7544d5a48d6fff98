"""Tensor plumbing: beliefs as trees of tensors, broadcasting over particles, and random draws."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor
from torch.compiler import is_compiling

from torchinv.core.factor import Factor
from torchinv.core.linalg import cholesky, matmul
from torchinv.core.unrolled import pinned

Tree = TypeVar("Tree")


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each tensor of a belief: a tensor, or a tuple or dict of beliefs."""
    if tree is None:
        return tree
    branches: Any = (tree, *others)
    if isinstance(tree, dict):
        return type(tree)({key: tree_map(function, *(branch[key] for branch in branches)) for key in tree})
    if isinstance(tree, tuple):
        fields = [tree_map(function, *fields) for fields in zip(*branches, strict=True)]
        return type(tree)(*fields) if hasattr(tree, "_fields") else type(tree)(fields)
    result: Any
    if isinstance(tree, Factor) or (others and any(isinstance(other, Factor) for other in others)):
        result = Factor(function(*(Factor.of(branch).root for branch in branches)))
    else:
        result = function(tree, *others)
    return result


def leaves(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    tree_map(lambda tensor: found.append(tensor) or tensor, tree)  # type: ignore[func-returns-value]
    return found


def with_leaves(tree: Tree, tensors: Iterable[Tensor]) -> Tree:
    """The inverse of `leaves`."""
    remaining = iter(tensors)
    return tree_map(lambda _: next(remaining), tree)


def unbind(tree: Tree, axis: int) -> list[Tree]:
    """One belief for each entry along a batch axis."""
    columns = [leaf.unbind(axis) for leaf in leaves(tree)]
    return [with_leaves(tree, row) for row in zip(*columns, strict=True)]


def pad_dims(tensor: Tensor, ndim: int) -> Tensor:
    """Append axes of length one until `tensor` has `ndim` axes."""
    return tensor.reshape(*tensor.shape, *(1,) * (ndim - tensor.ndim)) if tensor.ndim < ndim else tensor


def per_sample(vector: Tensor, samples: Tensor) -> Tensor:
    """Make `vector` (*batch, m) broadcast against `samples` (*batch, *sample_axes, n)."""
    extra = samples.ndim - vector.ndim
    return vector.reshape(*vector.shape[:-1], *(1,) * extra, vector.shape[-1]) if extra else vector


def repeat_for(vector: Tensor, samples: Tensor) -> Tensor:
    """Like `per_sample`, with the sample axes expanded to their full length."""
    return per_sample(vector, samples).expand(*samples.shape[:-1], -1)


def select(condition: Tensor, chosen: Tree, other: Tree) -> Tree:
    """Per batch entry, the belief `chosen` where `condition` (*batch) holds, otherwise `other`."""
    return tree_map(lambda a, b: torch.where(pad_dims(condition, a.ndim), a, b), chosen, other)


def stack_rows(rows: list[Tree]) -> Tree:
    """One tree per row, whose tensors are (runs, ...), as one whose tensors are (runs, rows, ...)."""
    return tree_map(lambda *column: torch.stack(column, 1), *rows)


def take(tree: Tree, index: Tensor) -> Tree:
    """Pick entries along the last axis of `index` (*batch, count) from every tensor of a belief."""
    axis = index.ndim - 1

    def gathered(tensor: Tensor) -> Tensor:
        return tensor.gather(axis, pad_dims(index, tensor.ndim).expand(*index.shape, *tensor.shape[axis + 1 :]))

    def pick(tensor: Tensor) -> Tensor:
        if is_compiling():
            return pinned(gathered(tensor), tensor.ndim - index.ndim)
        if tensor.stride(axis) == 0 and tensor.shape[: axis + 1] == index.shape:
            return tensor  # every entry is the same one
        if tensor.ndim == axis + 3 and tensor.stride(axis) == 1 < tensor.stride(-1):
            entries = tensor.movedim((-2, -1), (0, 1))  # keeps the batch innermost
            return entries.gather(-1, index.expand(*entries.shape[:2], *index.shape)).movedim((0, 1), (-2, -1))
        return gathered(tensor)

    return tree_map(pick, tree)


def normal_like(like: Tensor, generator: Generator | None) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, **_drawing_from(generator))


def draw_gaussian(mean: Tensor, cov: Tensor, count: int, generator: Generator | None) -> Tensor:
    """(..., count, n) draws from N(mean, cov)."""
    means = mean.unsqueeze(-2).expand(*mean.shape[:-1], count, -1)
    return means + matmul(normal_like(means, generator), cholesky(cov).mT)


def uniform_like(like: Tensor, generator: Generator | None) -> Tensor:
    return torch.rand(like.shape, dtype=like.dtype, device=like.device, **_drawing_from(generator))


def _drawing_from(generator: Generator | None) -> dict[str, Any]:
    """With `generator=None`, torch refuses the symbolic sizes of a step that is compiled for any number of runs."""
    return {} if generator is None else {"generator": generator}


def stream(generator: Generator | None, device: torch.device) -> Generator:
    """The generator that draws on `device` come from."""
    if generator is not None:
        return generator
    if device.type == "cpu":
        return torch.default_generator
    default: Generator = torch.get_device_module(device).default_generators[device.index or 0]
    return default


@contextmanager
def rehearsal(generator: Generator | None, like: Tensor) -> Iterator[None]:
    """Whatever is drawn inside the block is drawn again after it."""
    source = stream(generator, like.device)
    state = source.get_state()
    yield
    source.set_state(state)


@contextmanager
def as_global(generator: Generator | None) -> Iterator[None]:
    """Inside the block, draws that name no generator come from this one."""
    if generator is None:
        yield
        return
    shared = stream(None, generator.device)
    own_state, shared_state = generator.get_state(), shared.get_state()
    shared.set_state(own_state)
    try:
        yield
    finally:
        generator.set_state(shared.get_state())
        shared.set_state(shared_state)
