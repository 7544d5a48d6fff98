"""Lorenz's three-variable system (thesis section 5.3.4)."""

from typing import Any

import torch
from torch import Tensor

from torchinv.core.module import Numbers
from torchinv.model.distributions import Gaussian
from torchinv.model.system import System


class Lorenz63(System):
    """Euler steps of the Lorenz equations, with noise on the third component.

    y and a are `dt` times the distance from (0.5, 0, 0) and from (0, 0.5, 0). The horizon of 500 steps is ours.
    `overrides` are arguments of `System`.
    """

    def __init__(
        self, *, sigma: Numbers = 10.0, rho: Numbers = 28.0, beta: Numbers = 8 / 3, dt: float = 0.01, **overrides: Any
    ) -> None:
        start = [-0.2, -0.3, -0.5]
        thesis: dict[str, Any] = {
            "f": _convect,
            "h": _sense,
            "g": _act,
            "process_noise": [0.0, 0.0, 0.5**2 * dt],
            "sensor_noise": 0.065**2 * dt,
            "action_noise": 0.1**2 * dt,
            "prior": Gaussian([1.35, -3.0, 6.0], 0.35),
            "inverse_prior": Gaussian(start, 0.35),
            "initial": start,
            "horizon": 500,
        }
        constants = {"sigma": sigma, "rho": rho, "beta": beta}
        super().__init__(constants=constants, dt=dt, **(thesis | overrides))


def _convect(x: Tensor, dt: Tensor, sigma: Tensor, rho: Tensor, beta: Tensor) -> Tensor:
    p, q, r = x.unbind(-1)
    return x + dt * torch.stack([sigma * (q - p), rho * p - q - p * r, p * q - beta * r], -1)


def _distance(x: Tensor, origin: list[float]) -> Tensor:
    return (x - x.new_tensor(origin)).square().sum(-1, keepdim=True).sqrt()


def _sense(x: Tensor, dt: Tensor) -> Tensor:
    return dt * _distance(x, [0.5, 0.0, 0.0])


def _act(xhat: Tensor, dt: Tensor) -> Tensor:
    return dt * _distance(xhat, [0.0, 0.5, 0.0])
