"""The three-state linear system (thesis chapter 4), without its input."""

from typing import Any

from torchinv.model.distributions import Gaussian
from torchinv.model.system import System

TRANSITION = [[0.1, 0.5, 0.08], [0.6, 0.01, 0.04], [0.1, 0.7, 0.05]]
SENSOR = [[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]]


class Linear3(System):
    """Three states, two measurements and one action, all linear and Gaussian, so the I-KF is exact.

    `overrides` are arguments of `System`, the matrices `f`, `h` and `g` included.
    """

    def __init__(self, **overrides: Any) -> None:
        thesis: dict[str, Any] = {
            "f": TRANSITION,
            "h": SENSOR,
            "g": [[1.0, 1.0, 1.0]],
            "process_noise": 1.0,
            "sensor_noise": 2.0,
            "action_noise": 5.0,
            "prior": Gaussian([0.0, 0.0, 0.0], 1.0),
            "inverse_prior": Gaussian([1.0, 1.0, 1.0], 5.0),
            "initial": [1.0, 1.0, 1.0],
        }
        super().__init__(**(thesis | overrides))
