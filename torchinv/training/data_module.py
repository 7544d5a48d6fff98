"""Feeds Lightning with random windows for training, and with whole runs for validation."""

from collections.abc import Iterator, Sequence

import torch
from lightning import LightningDataModule
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, Sampler

from torchinv.core.errors import InputError, require_count, require_fraction
from torchinv.data.symmetries import Symmetry
from torchinv.data.windows import Splits, Windows
from torchinv.systems.trajectories import Trajectories


class Batches(Sampler[list[int]]):
    """Batches of random windows, of which at least `labelled_share` have a label."""

    def __init__(self, windows: Windows, size: int, count: int, labelled_share: float) -> None:
        self.count, self.labelled = count, windows.labelled() if labelled_share else torch.empty(0)
        self.wanted = 0 if len(self.labelled) in (0, len(windows)) else max(1, round(labelled_share * size))
        rest = size - self.wanted
        self.others = BatchSampler(RandomSampler(windows, num_samples=rest * count), rest, False) if rest else None

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[list[int]]:
        for others in self.others or [[]] * self.count:
            labelled = self.labelled[torch.randint(len(self.labelled), (self.wanted,))].tolist() if self.wanted else []
            yield labelled + others


class RunsDataModule(LightningDataModule):
    """An epoch is a fixed number of batches, so that its cost does not depend on the size of the data."""

    def __init__(
        self,
        splits: Splits,
        window: int | None,
        batch_size: int,
        batches_per_epoch: int,
        labelled_share: float = 0.0,
        symmetries: Sequence[Symmetry] = (),
    ) -> None:
        super().__init__()
        self.train_windows, self.val_runs = Windows(splits.train, window), Windows(splits.val, None)
        self.symmetries = symmetries
        sizes = require_count("batch_size", batch_size), require_count("batches_per_epoch", batches_per_epoch)
        if require_fraction("data.labelled_share", labelled_share) and splits.train.xhat is None:
            raise InputError("data.labelled_share needs some labels, and the training runs have none.")
        self.batches = Batches(self.train_windows, *sizes, labelled_share)

    def train_dataloader(self) -> DataLoader[Trajectories]:
        return DataLoader(self.train_windows, batch_size=None, sampler=self.batches, collate_fn=self._varied)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Trajectories]:
        # One batch, because the NCI compares all runs at each step.
        return DataLoader(self.val_runs, batch_size=None, sampler=[list(range(len(self.val_runs)))])

    def _varied(self, batch: Trajectories) -> Trajectories:
        for symmetry in self.symmetries:
            batch = symmetry.at_random(batch)
        return batch
