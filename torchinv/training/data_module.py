"""Feeds Lightning with random windows for training, and with whole runs for validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from torchinv.core.errors import InputError, require_count, require_fraction
from torchinv.data.splits import Splits
from torchinv.data.symmetries import Symmetry
from torchinv.data.windows import Windows
from torchinv.model.trajectories import Trajectories


class RunsDataModule(LightningDataModule):
    """An epoch is a fixed number of batches, so that its cost does not depend on the size of the data.

    All randomness of a training step follows from `seeds`, the step's number and the rank. So each rank gets its own
    data, and a resumed run needs no generator state.
    """

    def __init__(
        self,
        splits: Splits,
        window: int | None,
        batch_size: int,
        batches_per_epoch: int,
        labelled_share: float,
        symmetries: Sequence[Symmetry],
        seeds: Sequence[int],
    ) -> None:
        super().__init__()
        self.windows, self.val_runs = Windows(splits.train, window), splits.val
        self.symmetries, self.seeds = symmetries, seeds
        self.batch_size = require_count("batch_size", batch_size)
        self.batches_per_epoch = require_count("batches_per_epoch", batches_per_epoch)
        if require_fraction("data.labelled_share", labelled_share) and splits.train.xhat is None:
            raise InputError("data.labelled_share needs some labels, and the training runs have none.")
        self.labelled = self.windows.labelled() if labelled_share else torch.empty(0)
        is_mixed = 0 < len(self.labelled) < len(self.windows)
        self.labelled_per_batch = max(1, round(labelled_share * batch_size)) if is_mixed else 0

    def train_dataloader(self) -> DataLoader[Any]:
        """Only counts. A loader may run ahead of the step, so a batch is drawn when its step begins."""
        return DataLoader(range(self.batches_per_epoch), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Trajectories]:
        # One batch, because the NCI compares all runs at each step.
        return DataLoader([self.val_runs], batch_size=None)  # type: ignore[arg-type]

    def on_before_batch_transfer(self, batch: Trajectories | int, dataloader_idx: int) -> Trajectories:
        if isinstance(batch, Trajectories):
            return batch
        assert self.trainer is not None
        number = self.trainer.fit_loop.epoch_loop.total_batch_idx + 1
        stream = np.random.SeedSequence([*self.seeds, number, self.trainer.global_rank])
        torch.manual_seed(int(stream.generate_state(1)[0]))
        return self._drawn()

    def _drawn(self) -> Trajectories:
        indices = torch.randint(len(self.windows), (self.batch_size,))
        if count := self.labelled_per_batch:
            indices[:count] = self.labelled[torch.randint(len(self.labelled), (count,))]
        batch = self.windows[indices.tolist()]
        for symmetry in self.symmetries:
            batch = symmetry.at_random(batch)
        return batch
