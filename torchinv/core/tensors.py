"""Tensor plumbing: beliefs as trees of tensors, broadcasting over particles, and random draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchinv.core.linalg import cholesky

Tree = TypeVar("Tree")


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each tensor of a belief: a tensor, or a named tuple of beliefs."""
    if tree is None:
        return tree
    if isinstance(tree, tuple):
        branches: Any = (tree, *others)
        return type(tree)(*(tree_map(function, *fields) for fields in zip(*branches, strict=True)))
    result: Any = function(tree, *others)
    return result


def unbind(tree: Tree, axis: int) -> list[Tree]:
    """One belief for each entry along a batch axis."""
    if isinstance(tree, tuple):
        return [type(tree)(*fields) for fields in zip(*(unbind(field, axis) for field in tree), strict=True)]
    tensor: Any = tree
    return list(tensor.unbind(axis))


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


def take(tree: Tree, index: Tensor) -> Tree:
    """Pick entries along the last axis of `index` (*batch, count) from every tensor of a belief."""
    axis = index.ndim - 1

    def pick(tensor: Tensor) -> Tensor:
        return tensor.gather(axis, pad_dims(index, tensor.ndim).expand(*index.shape, *tensor.shape[axis + 1 :]))

    return tree_map(pick, tree)


def normal_like(like: Tensor, generator: Generator | None) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def draw_gaussian(mean: Tensor, cov: Tensor, count: int, generator: Generator | None) -> Tensor:
    """(..., count, n) draws from N(mean, cov)."""
    means = mean.unsqueeze(-2).expand(*mean.shape[:-1], count, -1)
    return means + normal_like(means, generator) @ cholesky(cov).mT


def uniform_like(like: Tensor, generator: Generator | None) -> Tensor:
    return torch.rand(like.shape, dtype=like.dtype, device=like.device, generator=generator)


@contextmanager
def rehearsal(generator: Generator | None, like: Tensor) -> Iterator[None]:
    """Whatever is drawn inside the block is drawn again after it."""
    if generator is None:
        with torch.random.fork_rng([] if like.is_cpu else [like.device], device_type=like.device.type):
            yield
    else:
        state = generator.get_state()
        yield
        generator.set_state(state)
