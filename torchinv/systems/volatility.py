"""The stochastic volatility model, with the numbers of PyDPF's example."""

from typing import Any

from torch import Tensor

from torchinv.core.module import Numbers
from torchinv.model.distributions import Gaussian
from torchinv.model.system import System

MAX_WIDENING = 1e4  # of the start's variance over one step's. A fit may try a persistence that is not stationary.


class StochasticVolatility(System):
    """x' = persistence x + volatility N(0, 1), seen as y = scale exp(x / 2) N(0, 1) and acted on as a = xhat.

    Only the size of y says anything about x, so it takes a particle filter. The start is the stationary distribution,
    and follows the constants when they are learned. `overrides` are arguments of `System`.
    """

    def __init__(
        self, *, persistence: Numbers = 0.91, volatility: Numbers = 1.0, scale: Numbers = 0.5, **overrides: Any
    ) -> None:
        usual: dict[str, Any] = {
            "f": _decay,
            "h": [[0.0]],
            "g": [[1.0]],
            "process_noise": _shock,
            "sensor_noise": _variance,
            "action_noise": 0.1,
            "prior": Gaussian([0.0], _stationary),
            "horizon": 1000,
        }
        constants = {"persistence": persistence, "volatility": volatility, "scale": scale}
        super().__init__(constants=constants, **(usual | overrides))


def _decay(x: Tensor, persistence: Tensor) -> Tensor:
    return persistence * x


def _shock(volatility: Tensor) -> Tensor:
    return volatility.square()


def _variance(x: Tensor, scale: Tensor) -> Tensor:
    return (scale.square() * x.exp()).unsqueeze(-1)


def _stationary(persistence: Tensor, volatility: Tensor) -> Tensor:
    return volatility.square() / (1 - persistence.square()).clamp_min(1 / MAX_WIDENING)
