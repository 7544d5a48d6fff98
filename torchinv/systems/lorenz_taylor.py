"""Lorenz's system as KalmanNet steps it (Revach et al., arXiv:2107.10043), with a model of any accuracy."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchinv.core.errors import InputError, require_count
from torchinv.model.distributions import Gaussian
from torchinv.model.system import System


class LorenzTaylor(System):
    """The Lorenz equations written as dx/dt = A(x) x, and stepped by the Taylor polynomial of exp(dt A(x)).

    Runs start at (1, 1, 1), and y is the state plus noise. The prior's variance is ours, and so is the action, which
    is the estimate plus noise. `overrides` are arguments of `System`.

    Args:
        order: Of the polynomial. KalmanNet's truth has 5, and its crude model 2.
        tilt: Turns the sensor by this many degrees about each of the three axes.
    """

    def __init__(self, *, order: int = 5, tilt: float = 0.0, dt: float = 0.02, **overrides: Any) -> None:
        start = [1.0, 1.0, 1.0]
        published: dict[str, Any] = {
            "f": partial(_convect, require_count("order", order)),
            "h": _rotation(tilt),
            "g": _rotation(0.0),
            "process_noise": 1e-4,
            "sensor_noise": 1e-2,
            "action_noise": 1e-2,
            "prior": Gaussian(start, 1e-2),
            "initial": start,
        }
        super().__init__(dt=dt, **(published | overrides))


def _convect(order: int, x: Tensor, dt: Tensor) -> Tensor:
    gain, coupling, term = 28 - x[..., 2], x[..., 1], x
    for power in range(1, order + 1):
        p, q, r = term.unbind(-1)
        term = dt / power * torch.stack([10 * (q - p), gain * p - q, coupling * p - 8 / 3 * r], -1)
        x = x + term
    return x


def _rotation(degrees: float) -> list[list[float]]:
    if not isinstance(degrees, int | float) or not math.isfinite(degrees):
        raise InputError(f"tilt must be a number of degrees, got {degrees!r}.")
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    about_z = [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
    about_y = [[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]]
    about_x = [[1, 0, 0], [0, cos, -sin], [0, sin, cos]]
    first, second, third = torch.tensor([about_x, about_y, about_z], dtype=torch.float64)
    return (third @ second @ first).tolist()
