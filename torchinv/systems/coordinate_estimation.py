"""Locating a fixed target from a moving sensor's bearings (thesis section 3.4.2)."""

from typing import Any

from torch import Tensor

from torchinv.model.distributions import Gaussian
from torchinv.model.system import System


class CoordinateEstimation(System):
    """The state is (p / Y, s / Y, s, X / Y) for a sensor at p with speed s, and a target at (X, Y).

    y is the bearing atan(X / Y - p / Y), and a is the estimate of X / Y squared. The thesis does not give Y,
    the true start or the attacker's. Ours: the inverse prior's mean is the true start, which makes Y 100 km,
    and the attacker starts from a draw around it. `overrides` are arguments of `System`.
    """

    def __init__(self, *, distance: float = 1e5, dt: float = 20.0, speed_noise: float = 0.01, **overrides: Any) -> None:
        start, loading = [0.0, 0.002, 200.0, 2.0], [0.0, dt / distance, dt, 0.0]
        prior = Gaussian(start, [4.44e-7, 0.5e-6, 1.0, 0.1])
        thesis: dict[str, Any] = {
            "h": _bearing,
            "g": _act,
            "f": [[1.0, dt, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]],
            "process_noise": [[speed_noise * p * q for q in loading] for p in loading],
            "sensor_noise": 4.0,
            "action_noise": 2.25,
            "prior": prior,
            "inverse_prior": Gaussian(start, [1e-6, 6e-7, 5.0, 0.5]),
            "initial": start,
            "initial_estimate": prior,
            "horizon": 200,
        }
        super().__init__(dt=dt, **(thesis | overrides))


def _bearing(x: Tensor) -> Tensor:
    return (x[..., 3:] - x[..., :1]).atan()


def _act(xhat: Tensor) -> Tensor:
    return xhat[..., 3:].square()
