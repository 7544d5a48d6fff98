"""Feeds Lightning with random windows for training, and with whole runs for validation."""

from lightning import LightningDataModule
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

from torchinv.core.errors import require_count
from torchinv.data.windows import Splits, Windows
from torchinv.systems.trajectories import Trajectories


class RunsDataModule(LightningDataModule):
    """An epoch is a fixed number of batches, so that its cost does not depend on the size of the data."""

    def __init__(self, splits: Splits, window: int | None, batch_size: int, batches_per_epoch: int) -> None:
        super().__init__()
        self.train_windows, self.val_runs = Windows(splits.train, window), Windows(splits.val, None)
        self.batch_size = require_count("data.batch_size", batch_size)
        self.batches_per_epoch = require_count("data.batches_per_epoch", batches_per_epoch)

    def train_dataloader(self) -> DataLoader[Trajectories]:
        order = RandomSampler(self.train_windows, num_samples=self.batch_size * self.batches_per_epoch)
        batches = BatchSampler(order, self.batch_size, drop_last=False)
        return DataLoader(self.train_windows, batch_size=None, sampler=batches)

    def val_dataloader(self) -> DataLoader[Trajectories]:
        # One batch, because the NCI compares all runs at each step.
        return DataLoader(self.val_runs, batch_size=None, sampler=[list(range(len(self.val_runs)))])
