"""A radar's measurement, shared by the re-entry and coordinated-turn systems."""

import torch
from torch import Tensor


def range_and_bearing(east: Tensor, north: Tensor) -> Tensor:
    return torch.stack([torch.hypot(east, north), torch.atan2(north, east)], -1)
