"""Cuts runs into windows."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from torchinv.core.errors import require_count
from torchinv.model.tags import of_runs
from torchinv.model.trajectories import Trajectories


def cut(data: Trajectories, runs: Tensor, starts: Tensor, lengths: Tensor) -> Trajectories:
    """Piece i is `lengths[i]` rows of run `runs[i]`, from row `starts[i]`."""
    offsets = torch.minimum(torch.arange(int(lengths.max())), lengths.unsqueeze(-1) - 1)
    pieces = replace(data, lengths=None)._map(lambda rows: rows[runs.unsqueeze(-1), starts.unsqueeze(-1) + offsets])
    tags = of_runs(data.tags, runs.tolist())
    return replace(pieces, lengths=lengths if lengths.min() < lengths.max() else None, tags=tags)


class Windows(Dataset[Trajectories]):
    """Every stretch of `length` rows of every run. A shorter run is one window. None means whole runs."""

    def __init__(self, data: Trajectories, length: int | None) -> None:
        self.data = data
        rows = data.active.sum(1)
        self.lengths = rows if length is None else rows.clamp_max(require_count("window", length, minimum=2))
        self.counts = rows - self.lengths + 1
        self.ends = self.counts.cumsum(0)

    def __len__(self) -> int:
        return int(self.ends[-1])

    def labelled(self) -> Tensor:
        """The indices of the windows that hold a label."""
        if self.data.xhat is None:
            return self.ends[:0]
        so_far = pad((self.data.active & ~self.data.xhat.isnan().all(-1)).cumsum(1), (1, 0))
        runs, starts = self._places(torch.arange(len(self)))
        return (so_far[runs, starts + self.lengths[runs]] > so_far[runs, starts]).nonzero().flatten()

    def __getitem__(self, indices: list[int]) -> Trajectories:
        """A whole batch at once."""
        runs, starts = self._places(torch.as_tensor(indices))
        return cut(self.data, runs, starts, self.lengths[runs])

    def _places(self, index: Tensor) -> tuple[Tensor, Tensor]:
        runs = torch.searchsorted(self.ends, index, right=True)
        return runs, index - (self.ends - self.counts)[runs]
