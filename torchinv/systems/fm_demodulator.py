"""The FM demodulator (thesis section 3.4.1)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchinv.core.module import Numbers
from torchinv.model.composite import Independent
from torchinv.model.distributions import Gaussian
from torchinv.model.non_gaussian import Uniform
from torchinv.model.system import System


class FMDemodulator(System):
    """A message and the phase that it drives, seen as sqrt(2) (sin, cos) and acted on as the message squared.

    One scalar noise w of variance `message_noise` enters as (w, -beta w), which moves the phase by 10 rad a
    step. `coupling` is the message's effect on the phase. By default it is -beta exp(-dt / beta) - 1, as the
    thesis prints it. `overrides` are arguments of `System`.
    """

    def __init__(
        self,
        *,
        beta: float = 100.0,
        dt: float = 2 * math.pi / 16,
        coupling: Numbers = None,
        message_noise: float = 0.01,
        **overrides: Any,
    ) -> None:
        decay = math.exp(-dt / beta)
        start = Independent([Gaussian([0.0], 1.0), Uniform([0.0], math.pi)])
        thesis: dict[str, Any] = {
            "f": modulate,
            "h": receive,
            "g": _act,
            "process_noise": [[message_noise * p * q for q in (1, -beta)] for p in (1, -beta)],
            "sensor_noise": 1.0,
            "action_noise": 5.0,
            "prior": Gaussian([0.0, 0.0], 10.0),
            "inverse_prior": Gaussian([0.0, 0.0], 5.0),
            "initial": start,
            "initial_estimate": start,
            "angles": [1],
        }
        constants = {"decay": decay, "coupling": -beta * decay - 1 if coupling is None else coupling}
        super().__init__(constants=constants, dt=dt, **(thesis | overrides))


def modulate(x: Tensor, decay: Tensor, coupling: Tensor) -> Tensor:
    message, phase = x.unbind(-1)
    return torch.stack([decay * message, coupling * message + phase], -1)


def receive(x: Tensor) -> Tensor:
    return math.sqrt(2) * torch.stack([x[..., 1].sin(), x[..., 1].cos()], -1)


def _act(xhat: Tensor) -> Tensor:
    return xhat[..., :1].square()
