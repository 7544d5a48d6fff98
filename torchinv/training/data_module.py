"""Feeds Lightning with random windows for training, and with whole runs for validation and test."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from torchinv.core.errors import InputError, require_count, require_fraction
from torchinv.core.filter import InverseFilter
from torchinv.core.filter_base import Filter
from torchinv.data.columns import Columns
from torchinv.data.splits import NAMES, Log, Record, Splits
from torchinv.data.symmetries import Symmetry
from torchinv.data.windows import Windows
from torchinv.model.channel import follows_a_system
from torchinv.model.trajectories import Trajectories
from torchinv.training.matching import posed, posed_log

Runs = Trajectories | Log | tuple[Trajectories, Trajectories, Trajectories] | Splits


class RunsDataModule(LightningDataModule):
    """Splits runs for a `FilterTask`. An epoch is a fixed number of batches, whatever the size of the data.

    Args:
        data: The runs, or a tuple of training, validation and test runs.
        val, test: A share of the labelled runs, or a list of run numbers.
        train: A list of run numbers. By default all the others.
        window: Rows in a training window. None means whole runs, which a filter with a known model always gets.
        labelled_share: At least this share of each batch has a label.
        labelled_runs: Hide the labels of all training runs but this many.
        symmetries: Rules such as `{"x0": "-x0", "a0": "-a0"}` that turn a run into another possible one.
        columns: The components' names, for `symmetries` and for the pictures.
        seed: It sets the split and, with a step's number and the rank, all randomness of that step. So each rank
            gets its own batches, and a resumed training needs no generator state.
    """

    splits: Splits

    def __init__(
        self,
        data: Runs,
        *,
        val: float | Sequence[int | str] = 0.1,
        test: float | Sequence[int | str] = 0.1,
        train: Sequence[int | str] | None = None,
        window: int | None = 100,
        batch_size: int = 48,
        batches_per_epoch: int = 100,
        labelled_share: float = 0.0,
        labelled_runs: int | None = None,
        symmetries: Sequence[Mapping[str, str]] = (),
        columns: Columns | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.data, self.choices, self.window = data, (train, val, test), window
        self.batch_size = require_count("batch_size", batch_size)
        self.batches_per_epoch = require_count("batches_per_epoch", batches_per_epoch)
        self.labelled_share = require_fraction("labelled_share", labelled_share)
        self.labelled_runs = None if labelled_runs is None else require_count("labelled_runs", labelled_runs, 0)
        self.rules: Sequence[Any] = symmetries if isinstance(symmetries, list | tuple) else [symmetries]
        self.columns, self.seed = columns or Columns(), require_count("seed", seed, minimum=0)
        self._stage = 1  # gives each stage its own batches
        self._kept: Record | None = None
        self._prepared_for: tuple[Filter, torch.dtype] | None = None

    def keep_split(self, record: Record) -> None:
        """Use the split of an earlier checkpoint, in place of drawing one."""
        if record != self._kept and not (self._prepared_for and record == self.splits.record):
            self._kept, self._prepared_for = record, None

    def prepare_for(self, module: Filter, needs_labels: bool) -> Splits:
        """Split the runs. That waits for the filter, whose kind says what the labels are."""
        if self._prepared_for != (module, module.zeros().dtype):
            if self.rules and not isinstance(module, InverseFilter):
                raise InputError("symmetries are for inverse filters.")
            splits = self._split(module, needs_labels)
            self.splits = splits._replace(train=_with_fewer_labels(splits.train, self.labelled_runs))
            self._symmetries = [Symmetry(rule, self.columns, splits.train) for rule in self.rules]
            self._windows = Windows(self.splits.train, None if follows_a_system(module) else self.window)
            self._find_labelled()
            self._prepared_for = module, module.zeros().dtype
        return self.splits

    def for_parts(self, batch_size: int, batches_per_epoch: int) -> Self:
        """The same splits for pre-training, which has a use only for labelled windows."""
        other = copy.copy(self)
        other.batch_size, other.batches_per_epoch = require_count("pretrain.batch_size", batch_size), batches_per_epoch
        other.labelled_share, other._stage = 1.0, 0
        other._find_labelled()
        return other

    def train_dataloader(self) -> DataLoader[Any]:
        """Only counts. A loader may run ahead of the step, so a batch is drawn when its step begins."""
        return DataLoader(range(self.batches_per_epoch), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Any]:
        """One batch, because the NCI compares all runs at each step."""
        if self.trainer and self.trainer.limit_val_batches:
            self.trainer.limit_val_batches = 1.0  # Lightning refuses a share of one batch, as overfit_batches asks.
        return DataLoader(["val"], batch_size=None)  # type: ignore[arg-type]

    def test_dataloader(self) -> DataLoader[Any]:
        return DataLoader(["test"], batch_size=None)  # type: ignore[arg-type]

    def on_before_batch_transfer(self, batch: int | str, dataloader_idx: int) -> Trajectories:
        if self._prepared_for is None or self.trainer is None:
            raise InputError("RunsDataModule feeds a FilterTask, or a subclass of it, under a Trainer.")
        if isinstance(batch, str):
            runs: Trajectories = getattr(self.splits, batch)
            return runs
        loop = self.trainer.fit_loop.epoch_loop
        number = (loop.batch_idx if self.trainer.overfit_batches else loop.total_batch_idx) + 1  # type: ignore[attr-defined]
        stream = np.random.SeedSequence([self.seed, self._stage, number, self.trainer.global_rank])
        torch.manual_seed(int(stream.generate_state(1)[0]))
        return self._drawn()

    def _drawn(self) -> Trajectories:
        indices = torch.randint(len(self._windows), (self.batch_size,))
        if 0 < len(self._labelled) < len(self._windows):
            count = max(1, round(self.labelled_share * self.batch_size))
            indices[:count] = self._labelled[torch.randint(len(self._labelled), (count,))]
        batch = self._windows[indices.tolist()]
        for symmetry in self._symmetries:
            batch = symmetry.at_random(batch)
        return batch

    def _split(self, module: Filter, needs_labels: bool) -> Splits:
        if isinstance(self.data, Splits):
            parts: dict[str, Any] = {name: posed(module, getattr(self.data, name)) for name in NAMES}
            return self.data._replace(**parts)
        if isinstance(self.data, tuple):
            if len(self.data) != len(NAMES):
                raise InputError("A tuple of runs must hold the training, the validation and the test runs.")
            train, val, test = logs = [posed_log(module, runs) for runs in self.data]
            record = {name: log.recorded() for name, log in zip(NAMES, logs, strict=True)}
            return Splits(train.data, val.data, test.data, record)
        log = posed_log(module, self.data)
        if self._kept:
            return log.split_as(self._kept)
        return log.split(*self.choices, self.seed, "train" if needs_labels else "spare")

    def _find_labelled(self) -> None:
        if self.labelled_share and self.splits.train.xhat is None:
            raise InputError("labelled_share and pre-training need labels, and the train runs have none.")
        self._labelled = self._windows.labelled() if self.labelled_share else torch.empty(0)


def _with_fewer_labels(data: Trajectories, runs: int | None) -> Trajectories:
    if runs is None:
        return data
    hidden = torch.arange(len(data))[:, None, None] >= runs
    xhat, y = (None if labels is None else labels.masked_fill(hidden, torch.nan) for labels in (data.xhat, data.y))
    return replace(data, xhat=xhat, y=y)
