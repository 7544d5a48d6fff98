"""Frequency estimation in complex numbers. The thesis names the task, and the numbers are ours."""

import cmath
from typing import Any

import torch
from torch import Tensor

from torchinv.model.complex import ComplexGaussian, ComplexSystem


class Phasor(ComplexSystem):
    """A phasor z that turns by a factor r each step. y is z in strongly non-circular noise, and a predicts z.

    The complex state is (z, r). `overrides` are arguments of `ComplexSystem`.
    """

    def __init__(self, **overrides: Any) -> None:
        defaults: dict[str, Any] = {
            "f": _rotate,
            "g": _predict,
            "h": [[1.0, 0.0]],
            "process_noise": [1e-3, 1e-6],
            "sensor_noise": ComplexGaussian(0.0, 0.1, 0.09j),
            "action_noise": 0.05,
            "prior": ComplexGaussian([1.0, 0.99 * cmath.exp(0.3j)], [0.1, 1e-4]),
        }
        super().__init__(**(defaults | overrides))


def _predict(x: Tensor) -> Tensor:
    return x[..., :1] * x[..., 1:]


def _rotate(x: Tensor) -> Tensor:
    return torch.cat([_predict(x), x[..., 1:]], -1)
