"""Hides observations in training, so that a learned filter meets the gaps that its training data lack."""

from dataclasses import replace

import torch

from torchinv.model.trajectories import Trajectories


def with_gaps(batch: Trajectories, share: float) -> Trajectories:
    """About `share` of the runs lose some of `a`: scattered rows or one block, of all components or of some."""
    runs, steps, size = batch.a.shape

    def uniform(*shape: int) -> torch.Tensor:
        return torch.rand(runs, *shape, device=batch.a.device)

    amount, place = uniform(1, 1), torch.arange(steps, device=batch.a.device).unsqueeze(-1) / steps
    # A block may overhang either end, or whole runs and their first rows would hardly ever be hidden.
    block = (place + 0.5 / steps - uniform(1, 1)).abs() < amount * 0.75
    rows = torch.where(uniform(1, 1) < 0.5, uniform(steps, 1) < amount, block)
    components = (uniform(1, 1) < 2 / 3) | (uniform(1, size) < 0.5)
    return replace(batch, a=batch.a.masked_fill(rows & components & (uniform(1, 1) < share), torch.nan))
