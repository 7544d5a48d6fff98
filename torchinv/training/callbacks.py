"""What a training adds to Lightning's trainer: checkpoints, a time limit, and progress reports."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar, Timer
from lightning.pytorch.loggers import TensorBoardLogger

from torchinv.core.errors import InputError
from torchinv.data.writing import atomic
from torchinv.training.losses import Loss
from torchinv.training.outputs import BEST, LAST


class Keeper(Checkpoint):
    """After each validation, replaces last.ckpt, and best.ckpt if the `monitor` is the lowest yet.

    That is "loss" or one of its terms. None makes the latest validation the best. The last step is always validated.
    Lightning calls a `Checkpoint` after the other callbacks, so this one sees their requests to stop.
    """

    def __init__(self, folder: Path, monitor: str | None) -> None:
        self.folder, self.monitor, self.best = folder, monitor, math.inf
        self.monitored: float | None = None  # at best.ckpt; the validation loss, if there is no `monitor`
        self.metrics: dict[str, float] = {}  # at last.ckpt
        self.saved_step: int | None = None
        self.stops_after_epoch = False

    def require_monitored(self, loss: Loss) -> None:
        choices = ["loss", *(name for name in loss.weights if name not in ("measurement_mse", "readout"))]
        if self.monitor not in (None, *choices):
            raise InputError(f"monitor must be null or one of {', '.join(choices)}, got {self.monitor!r}.")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed fit first ends its epoch, where a callback such as EarlyStopping looks for that epoch's metrics.
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in self.metrics.items()})

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        stops = trainer.should_stop or trainer.global_step == trainer.max_steps
        if not trainer.limit_val_batches:
            if stops or trainer.is_last_batch:
                self._save(trainer, is_best=True)
        elif trainer.is_last_batch:
            # Resumed from an unscheduled validation here, Lightning would add a batch to the epoch.
            self.stops_after_epoch, trainer.should_stop = stops, False
        elif stops:
            # Lightning validates after a request to stop, but only in an epoch that is due.
            trainer.should_stop, trainer.check_val_every_n_epoch = True, trainer.check_val_every_n_epoch and 1

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self.stops_after_epoch

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            value = float(trainer.callback_metrics[f"val/{self.monitor or 'loss'}"])
            if is_best := value < self.best:
                self.best, self.monitored = value if self.monitor else math.inf, value
            self._save(trainer, is_best)

    def catch_up(self, trainer: Trainer, task: LightningModule, data: LightningDataModule) -> None:
        """After a fit whose last epoch ended with no validation, or that took no step."""
        if self.saved_step != trainer.global_step:
            if trainer.limit_val_batches:
                trainer.validate(task, datamodule=data, verbose=False)
            else:
                self._save(trainer, is_best=True)

    def _save(self, trainer: Trainer, is_best: bool) -> None:
        self.saved_step = trainer.global_step
        self.metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        for name in [BEST, LAST] if is_best else [LAST]:
            # Every rank must make the call, and only the first one writes.
            with (atomic if trainer.is_global_zero else nullcontext)(self.folder / name) as path:
                trainer.save_checkpoint(path, weights_only=False)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self.saved_step = checkpoint["global_step"]

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "monitored": self.monitored, "metrics": self.metrics}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"] if self.monitor else math.inf
        self.monitored = state_dict.get("monitored", state_dict["best"] if self.monitor else None)
        self.metrics = state_dict.get("metrics", {f"val/{self.monitor}": self.best})


class TimeLimit(Timer):
    """Gives a resumed training its time anew. Lightning's own would count the time that is already spent."""

    state_key = "Timer"

    @property
    def is_up(self) -> bool:
        return (self.time_remaining() or 0) < 0

    def on_fit_start(self, *_: Any, **__: Any) -> None:
        """However short the time, one step is taken."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Earlier checkpoints hold the time spent."""


class Reporter(Callback):
    """Prints a line after each validation, and gives the loggers the hyperparameters after the first."""

    def __init__(self, hyperparameters: Mapping[str, Any]) -> None:
        self.unlogged = dict(hyperparameters)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        scores = {name: float(v) for name, v in trainer.callback_metrics.items() if name.startswith("val/")}
        shown = [f"{name} {value:.4g}" for name, value in scores.items() if name[4:] in ("loss", "rmse", "nci")]
        pl_module.print(f"step {trainer.global_step:>5}  " + "  ".join(shown), flush=True)
        for logger in trainer.loggers if self.unlogged else ():
            if isinstance(logger, TensorBoardLogger):
                # The dashboard lists only the metrics that are named here, so this waits for real values.
                logger.log_hyperparams(self.unlogged, scores, step=max(trainer.global_step - 1, 0))
            else:
                logger.log_hyperparams(self.unlogged)
        self.unlogged = {}


class PlainProgressBar(RichProgressBar):
    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        """Without the logger's version, which is only a folder name here."""
        return {name: value for name, value in super().get_metrics(trainer, pl_module).items() if name != "v_num"}
