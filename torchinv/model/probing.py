"""Tries a user's function on a few states, to find what would otherwise go wrong without a word."""

import math
import warnings
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from torchinv.core.errors import AccuracyWarning, InputError
from torchinv.core.recomputation import sources
from torchinv.core.space import Space
from torchinv.core.transforms import Function, value_and_jacobian

MAX_NUDGED = 64  # components whose slope is checked


def succeeds(function: Function, x: Tensor) -> bool:
    try:
        function(x)
    except Exception:  # The user's code may refuse in any way.
        return False
    return True


def find_numpy_operands(function: Function, x: Tensor) -> None:
    """Have a function that leaves an operation to NumPy get lenient tensors from the start."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "__array_wrap__")
        for dtype in (torch.float32, torch.float64):
            succeeds(function, x.to(dtype))


def has_slopes(function: Function, x: Tensor) -> bool:
    """False for a function that leaves torch, or detaches all that it returns."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        return succeeds(function, x) and function(x).requires_grad


def wrapped_outputs(function: Function, x: Tensor, angles: Iterable[int], state_angles: Iterable[int]) -> list[int]:
    """The `angles` in which the function's output may jump by a turn.

    The others follow the state through whole turns, so that points which lie several turns apart stay so.
    """
    turned = x.clone()
    turned[..., list(state_angles)] += 20 * math.pi
    change = (function(turned) - function(x)).abs().flatten(0, -2).amin(0)
    return [index for index in angles if change[index] < 3 * math.pi]


def periodic_inputs(function: Function, x: Tensor, space: Space, state_angles: Iterable[int]) -> list[int]:
    """The `state_angles` in which the function bends, other than by wrapping its output."""

    def bends(index: int) -> bool:
        turn = torch.zeros_like(x)
        turn[..., index] = 2.0
        values = torch.stack([function(x + turn), -2 * function(x), function(x - turn)])
        return bool((space.wrap(values.sum(0)).abs() > 64 * torch.finfo(x.dtype).eps * values.abs().sum(0)).any())

    return [index for index in state_angles if bends(index)]


def require_true_slopes(name: str, user: str, function: Function, x: Tensor) -> None:
    """Compare autodiff with finite differences at the states x (..., n), where two step sizes agree on those."""
    x, size = x.double(), min(x.shape[-1], MAX_NUDGED)
    with torch.no_grad():
        slopes = value_and_jacobian(function, x)[1][..., :size].mT
        directions = torch.eye(size, x.shape[-1], dtype=x.dtype, device=x.device)
        coarse, fine = (
            (function(x.unsqueeze(-2) + step * directions) - function(x.unsqueeze(-2) - step * directions)) / (2 * step)
            for step in (1e-2, 3e-3)
        )
        # Against the rounding of a function that works in float32.
        reliable = ((coarse - fine).abs() < 0.01 * fine.abs()) & (fine.abs() > 1e-9 * function(x).abs().unsqueeze(-2))
    wrong = (reliable & ((slopes - fine).abs() > 0.1 * fine.abs())).flatten(0, -3).double().mean(0) > 0.25
    if not wrong.any():
        return
    component, output = wrong.nonzero()[0].tolist()
    problem = (
        f"{user} takes the slope of {name} from autodiff, which gets that of output {output} in component {component} "
        "wrong. Remove detach(), torch.no_grad() and torch.tensor(...) from it, and freeze a network with "
        "requires_grad_(False). A UKF, EnKF or PF needs no slopes."
    )
    if not slopes[..., output].any():
        raise InputError(problem)
    warnings.warn(problem, AccuracyWarning, stacklevel=4)  # It may be meant, as in a straight-through estimator.


def point_out_hidden_parameters(name: str, call: Callable[[], Tensor], owner: nn.Module) -> None:
    """Warn of parameters that `call` uses, but that no optimiser would find through `owner`."""
    with torch.enable_grad():
        found = sources([call()], [*owner.parameters(), *sources(list(owner.buffers()), [])])
    if hidden := sum(isinstance(tensor, nn.Parameter) for tensor in found):
        warnings.warn(
            f"{name} uses {hidden} parameter tensors that the system does not hold, so they are not trained, saved or "
            "moved with it. Pass an nn.Module in place of the function, or the parameters as constants. If they are "
            "meant to stay as they are, call requires_grad_(False) on them.",
            stacklevel=5,
        )
