"""The Van der Pol oscillator (thesis section 7.4.3)."""

from typing import Any

import torch
from torch import Tensor

from torchinv.core.module import Numbers
from torchinv.model.distributions import Gaussian
from torchinv.model.system import System


class VanDerPol(System):
    """Euler steps of p'' = damping (1 - p^2) p' - p. The attacker measures p' and acts on its estimate of p.

    The process noise is per step, whatever the step's length. With `substeps`, time is continuous, and the
    default noise is the same per 0.1 of time. `overrides` are arguments of `System`.
    """

    def __init__(self, *, damping: Numbers = 1.0, substeps: int | None = None, **overrides: Any) -> None:
        thesis: dict[str, Any] = {
            "f": _drift if substeps else _euler_step,
            "h": [[0.0, 1.0]],
            "g": [[1.0, 0.0]],
            "process_noise": [0.262, 0.8] if substeps else [0.0262, 0.08],
            "sensor_noise": 0.003,
            "action_noise": 0.03,
            "prior": Gaussian([1.0, -1.0], [6.3e-4, 2.2e-4]),
            "inverse_prior": Gaussian([0.0, 0.0], [6e-3, 2e-3]),
            "initial": [0.0, 0.0],
            "dt": 0.1,
            "horizon": 500,
            # The Euler step is unstable past |p| = 4.6. The limit catches a blow-up before it overflows.
            "limit": 50.0,
        }
        super().__init__(constants={"damping": damping}, substeps=substeps, **(thesis | overrides))


def _drift(x: Tensor, damping: Tensor) -> Tensor:
    position, velocity = x.unbind(-1)
    return torch.stack([velocity, damping * (1 - position.square()) * velocity - position], -1)


def _euler_step(x: Tensor, dt: Tensor, damping: Tensor) -> Tensor:
    return x + dt * _drift(x, damping)
