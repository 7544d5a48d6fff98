"""Jacobians of functions that treat each entry of a batch on its own."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.compiler import is_dynamo_compiling, is_exporting

from torchinv.core import unrolled
from torchinv.core.linalg import identity_like
from torchinv.core.recomputation import sources
from torchinv.core.shortcuts import is_stored

# Up to this many rows of a Jacobian, one backward pass each is faster than setting up vmap.
MAX_LOOPED_ROWS = 3
MAX_PLAIN_DIM = 8  # The same for plain autograd, whose passes cost less.

Function = Callable[[Tensor], Tensor]
"""Maps (*batch, ..., n) to (*batch, ..., m), each entry on its own."""


def value_and_jacobian(
    function: Function, point: Tensor, draws: bool = False, outputs: int | None = None
) -> tuple[Tensor, Tensor]:
    """`function` and its Jacobian (..., m, n), both differentiable in turn.

    Batch entries are independent, so m backward passes over the whole batch give every Jacobian. A function that
    `draws` random numbers is called exactly once. One whose number of `outputs` is given must take a further axis of
    points, so that one pass over m copies of a small batch will do.
    """
    if not is_dynamo_compiling():
        if is_exporting():
            return _for_export(function, point)
        if not draws and point.shape[-1] <= MAX_PLAIN_DIM and (found := _by_autograd(function, point, outputs)):
            return found
    value, pull_back, *_ = torch.func.vjp(function, point)
    dim = value.shape[-1]
    if dim <= MAX_LOOPED_ROWS:
        return value, unrolled.from_rows([pull_back(_unit(value, index))[0] for index in range(dim)])
    basis = torch.eye(dim, dtype=value.dtype, device=value.device)
    # Not out_dims=-2: torch 2.13 crashes on a negative one if the function ignores its input.
    return value, torch.vmap(lambda row: pull_back(row.expand_as(value))[0])(basis).movedim(0, -2)


def _by_autograd(function: Function, point: Tensor, outputs: int | None) -> tuple[Tensor, Tensor] | None:
    """Plain autograd has far less overhead than torch.func. None where it cannot serve."""
    if torch.is_inference_mode_enabled() or not is_stored(point) or point.is_inference():
        return None
    if unpack_dual(point).tangent is not None:
        return None
    is_recording = torch.is_grad_enabled()
    is_tracked = is_recording and point.requires_grad
    copies = outputs if outputs and 1 < outputs <= MAX_PLAIN_DIM and not unrolled.pays(point, 1) else 0
    # Always a new tensor, so that the gradient misses whatever else the function knows of the point.
    point = torch.stack([point] * copies, -2) if copies else point.view_as(point) if is_tracked else point.detach()
    try:
        point.requires_grad_()
    except RuntimeError:  # inside a transform of torch.func
        return None
    with torch.set_grad_enabled(True):
        value = function(point)
    if not value.requires_grad or value.shape[-1] > MAX_PLAIN_DIM or unpack_dual(value).tangent is not None:
        return None
    if is_recording and not is_tracked and sources([value], [point]):
        return None  # The graph of its parameters would keep our own leaf.
    result = value if is_tracked else value.detach()
    if not copies:
        return result, _by_rows(value, point, is_tracked)
    basis = identity_like(value)
    return result.select(-2, 0), _pulled(value, point, basis if value.ndim == 2 else basis.expand_as(value), is_tracked)


def _for_export(function: Function, point: Tensor) -> tuple[Tensor, Tensor]:
    """torch.export loses track of tensors in torch.func and in backward passes, and keeps fake ones in their place.

    So plain autograd's passes are first written out where it does not see them, and then replayed for it.
    """
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, get_proxy_mode, make_fx

    @torch.enable_grad()
    def both(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.view_as(point).requires_grad_()
        value = function(point)
        if not value.requires_grad:
            return value, value.new_zeros(*value.shape, point.shape[-1])
        return value, _by_rows(value, point, True)

    passes = both
    if getattr(get_proxy_mode(), "pre_dispatch", False):  # or they are being written out already
        with disable_proxy_modes_tracing():
            passes = make_fx(both)(point.clone())
    value, slope = passes(point)
    return value, slope


def _by_rows(value: Tensor, point: Tensor, is_tracked: bool) -> Tensor:
    units = (_unit(value, index) for index in range(value.shape[-1]))
    return unrolled.from_rows([_pulled(value, point, unit, is_tracked) for unit in units])


def _pulled(value: Tensor, point: Tensor, weights: Tensor, is_tracked: bool) -> Tensor:
    (found,) = torch.autograd.grad(value, point, weights, retain_graph=True, create_graph=is_tracked, allow_unused=True)
    return torch.zeros_like(point) if found is None else found


def _unit(like: Tensor, index: int) -> Tensor:
    """Written out in full, because operations that broadcast along a short last axis are slow."""
    unit = torch.zeros_like(like)
    unit.select(-1, index).fill_(1)
    return unit
