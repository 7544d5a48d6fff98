"""Sets up Lightning's trainer: logger, progress bar and checkpoints."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar, Timer
from lightning.pytorch.loggers import TensorBoardLogger

from torchinv.core.errors import InputError, require_count
from torchinv.data.writing import atomic
from torchinv.training.losses import Loss
from torchinv.training.ranks import parallel_options

HYPERPARAMETERS = ("inverse", "loss", "optimizer", "data", "trainer", "system", "forward", "seed")


class Keeper(Checkpoint):
    """After each validation, replaces last.ckpt, and best.ckpt if the `monitor` is the lowest yet.

    That is "loss" or one of its terms. None makes the latest validation the best. The last step is always validated.
    Lightning calls a `Checkpoint` after the other callbacks, so this one sees their requests to stop.
    """

    def __init__(self, folder: Path, monitor: str | None, loss: Loss) -> None:
        choices = ["loss", *(name for name in loss.weights if name not in ("measurement_mse", "readout"))]
        if monitor not in (None, *choices):
            raise InputError(f"monitor must be null or one of {', '.join(choices)}, got {monitor!r}.")
        self.folder, self.monitor, self.best = folder, monitor, math.inf
        self.saved_step: int | None = None
        self.stops_after_epoch = False

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        stops = trainer.should_stop or trainer.global_step == trainer.max_steps
        if not trainer.limit_val_batches:
            if stops or trainer.is_last_batch:
                self._save(trainer, None)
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
            self._save(trainer, self.monitor)

    def catch_up(self, trainer: Trainer, task: LightningModule, data: LightningDataModule) -> None:
        """After a fit whose last epoch ended with no validation, or that took no step."""
        if self.saved_step != trainer.global_step:
            if trainer.limit_val_batches:
                trainer.validate(task, datamodule=data, verbose=False)
            else:
                self._save(trainer, None)

    def _save(self, trainer: Trainer, monitor: str | None) -> None:
        loss = float(trainer.callback_metrics[f"val/{monitor}"]) if monitor else math.inf
        names = ["best.ckpt", "last.ckpt"] if loss < self.best or not monitor else ["last.ckpt"]
        self.best, self.saved_step = min(loss, self.best) if monitor else math.inf, trainer.global_step
        for name in names:
            # Every rank must make the call, and only the first one writes.
            with (atomic if trainer.is_global_zero else nullcontext)(self.folder / name) as path:
                trainer.save_checkpoint(path, weights_only=False)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self.saved_step = checkpoint["global_step"]

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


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
    """Prints a line after each validation, and gives TensorBoard the hyperparameters after the first."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self.unlogged = {name: config[name] for name in HYPERPARAMETERS}
        # The dashboard shows the first five by name, which would be column names and empty settings.
        self.unlogged["data"] = {key: v for key, v in config["data"].items() if v is not None and key != "columns"}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        scores = {name: float(v) for name, v in trainer.callback_metrics.items() if name.startswith("val/")}
        shown = [f"{name} {value:.4g}" for name, value in scores.items() if name[4:] in ("loss", "rmse", "nci")]
        pl_module.print(f"step {trainer.global_step:>5}  " + "  ".join(shown), flush=True)
        if self.unlogged and isinstance(trainer.logger, TensorBoardLogger):
            # The dashboard lists only the metrics that are named here, so this waits for real values.
            trainer.logger.log_hyperparams(self.unlogged, scores, step=max(trainer.global_step - 1, 0))
            self.unlogged = {}


class ProgressBar(RichProgressBar):
    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        """Without the logger's version, which is only a folder name here."""
        return {name: value for name, value in super().get_metrics(trainer, pl_module).items() if name != "v_num"}


@contextmanager
def cpu_threads(count: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(before if count is None else require_count("threads", count))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def build_trainer(config: Mapping[str, Any], keeper: Keeper, resumed_step: int) -> Trainer:
    options = dict(config["trainer"])
    callbacks: list[Callback] = [keeper, Reporter(config)]
    if (max_time := options.pop("max_time", None)) is not None:
        with _as_input_errors():
            callbacks.append(TimeLimit(max_time))
    interval = options.get("val_check_interval")
    if isinstance(interval, int) and interval > config["data"]["batches_per_epoch"]:
        options["check_val_every_n_epoch"] = None  # which makes Lightning count the steps across epochs
    if options.get("enable_progress_bar", True):
        callbacks.append(ProgressBar())
    # The purge hides what an interrupted run charted after its last checkpoint. TensorBoard skips the first one.
    logger = TensorBoardLogger(keeper.folder, "", "tensorboard", default_hp_metric=False, purge_step=resumed_step)
    own = {"logger": logger, "callbacks": callbacks, "enable_checkpointing": True, "enable_model_summary": False}
    if fixed := sorted(own.keys() & options.keys()):
        raise InputError(f"trainer.{fixed[0]} is set by torchinv, and cannot be changed.")
    return _trainer({"num_sanity_val_steps": 0} | options | parallel_options(options) | own)


def device_count(options: Mapping[str, Any]) -> int:
    chosen = {name: options[name] for name in ("accelerator", "devices") if name in options}
    return _trainer(chosen | parallel_options({}) | {"logger": False}).num_devices


def _trainer(options: Mapping[str, Any]) -> Trainer:
    with _as_input_errors():
        return Trainer(**options)


@contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from error
