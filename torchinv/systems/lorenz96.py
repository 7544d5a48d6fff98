"""Lorenz's ring of variables: the usual yardstick for ensemble filters. It is not in the thesis."""

from typing import Any

import numpy as np
from torch import Tensor

from torchinv.core.limits import require_states
from torchinv.core.module import Numbers
from torchinv.model.continuous import runge_kutta
from torchinv.model.distributions import Gaussian
from torchinv.model.grid import Grid
from torchinv.model.system import System


class Lorenz96(System):
    """One Runge-Kutta step of x_i' = (x_i+1 - x_i-2) x_i-1 - x_i + forcing, all measured with unit noise.

    The settings are those of DAPPER's benchmark. The action is ours: every second component of xhat, with
    variance 0.1. `overrides` are arguments of `System`.
    """

    def __init__(self, *, states: int = 40, forcing: Numbers = 8.0, **overrides: Any) -> None:
        cells = np.arange(require_states("states", states, minimum=4))
        defaults: dict[str, Any] = {
            "f": _advect,
            "h": np.eye(states),
            "g": np.eye(states)[::2],
            "process_noise": 0.0,
            "sensor_noise": 1.0,
            "action_noise": 0.1,
            "prior": Gaussian(np.eye(states)[0], 0.001),
            "grid": Grid(cells, cells, cells[::2], period=states),
            "dt": 0.05,
            "horizon": 1000,
        }
        super().__init__(constants={"forcing": forcing}, **(defaults | overrides))


def _advect(x: Tensor, dt: Tensor, forcing: Tensor) -> Tensor:
    def rate(ring: Tensor) -> Tensor:
        return (ring.roll(-1, -1) - ring.roll(2, -1)) * ring.roll(1, -1) - ring + forcing

    return runge_kutta(lambda state, _: [rate(state[0])], [x], dt)[0]
