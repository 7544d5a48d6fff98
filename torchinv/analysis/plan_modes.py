"""Changes how torch behaves inside code that the planner does not own, such as a user's noise or cost."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

MAX_STRATIFIED = 64  # numbers per sample. A whole cloud of particles would take too long to sort.


class Balanced(TorchFunctionMode):
    """Gives the second half of the samples the mirror image of the first half's draws, and spreads those evenly.

    Each sample keeps its distribution. But what is linear in a symmetric noise averages to its mean exactly, so the
    gradient of a quadratic cost on a linear system has no sampling error, however large the noise.
    """

    def __init__(self, samples: int) -> None:
        super().__init__()
        self.samples = samples

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        drawn = func(*args, **kwargs or {})
        if func not in (torch.randn, torch.rand, torch._standard_gamma) or drawn.shape[:1] != (self.samples,):
            return drawn
        first, second = drawn.chunk(2)
        if func is torch._standard_gamma:  # the width of a Student's t, which a mirror keeps
            return torch.cat([first, first]) if torch.equal(*args[0].chunk(2)) else drawn
        is_normal, eps = func is torch.randn, torch.finfo(drawn.dtype).eps
        if first[0].numel() <= MAX_STRATIFIED:  # a Latin hypercube
            shares = (first.argsort(0) + (torch.special.ndtr(second) if is_normal else second)) / len(first)
            first = torch.special.ndtri(shares.clamp(eps, 1 - eps)) if is_normal else shares
        return torch.cat([first, -first]) if is_normal else torch.cat([first, 1 - first]).clamp_max(1 - eps)


class Promoting(TorchFunctionMode):
    """Tries an operation again in float64 if it fails, as the product of a state with a float32 matrix does."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except RuntimeError:
            name = getattr(func, "__name__", "")
            is_in_place = name.startswith(("__i", "__set")) if name.endswith("__") else name.endswith("_")
            if is_in_place or "out" in kwargs:  # It would write to a copy.
                raise
        return func(*_promoted(args), **{key: _promoted(value) for key, value in kwargs.items()})


def _promoted(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_promoted, value))
    if not isinstance(value, Tensor):
        return value
    # A copy also frees a tensor that was made in inference mode.
    return value.to(torch.float64 if value.is_floating_point() else value.dtype, copy=True)
