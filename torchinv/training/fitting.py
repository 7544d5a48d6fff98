"""Sets up Lightning's trainer: logger, progress bar and checkpoints."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from torchinv.core.errors import InputError, require_count
from torchinv.data.writing import atomic
from torchinv.training.losses import Loss
from torchinv.training.ranks import parallel_options

HYPERPARAMETERS = ("inverse", "loss", "optimizer", "data", "trainer", "system", "forward", "seed")


class Keeper(Callback):
    """After each validation, replaces last.ckpt, and best.ckpt if the `monitor` is the lowest yet.

    That is "loss" or one of its terms. None makes the latest validation the best.
    """

    def __init__(self, folder: Path, monitor: str | None, loss: Loss) -> None:
        choices = ["loss", *(name for name in loss.weights if name not in ("measurement_mse", "readout"))]
        if monitor not in (None, *choices):
            raise InputError(f"monitor must be null or one of {', '.join(choices)}, got {monitor!r}.")
        self.folder, self.monitor, self.best = folder, monitor, math.inf

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # Lightning validates after a stop request, but not when it reaches max_steps within an epoch.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        loss = float(trainer.callback_metrics[f"val/{self.monitor}"]) if self.monitor else -trainer.global_step
        names = ["best.ckpt", "last.ckpt"] if loss < self.best else ["last.ckpt"]
        self.best = min(loss, self.best)
        for name in names:
            # Every rank must make the call, and only the first one writes.
            with (atomic if trainer.is_global_zero else nullcontext)(self.folder / name) as path:
                trainer.save_checkpoint(path, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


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
    options = config["trainer"]
    callbacks: list[Callback] = [keeper, Reporter(config)]
    if options.get("enable_progress_bar", True):
        callbacks.append(ProgressBar())
    # The purge hides what an interrupted run charted after its last checkpoint. TensorBoard skips the first one.
    logger = TensorBoardLogger(keeper.folder, "", "tensorboard", default_hp_metric=False, purge_step=resumed_step)
    own = {"logger": logger, "callbacks": callbacks, "enable_checkpointing": False, "enable_model_summary": False}
    if fixed := sorted(own.keys() & options.keys()):
        raise InputError(f"trainer.{fixed[0]} is set by torchinv, and cannot be changed.")
    return _trainer({"num_sanity_val_steps": 0} | options | parallel_options(options) | own)


def device_count(options: Mapping[str, Any]) -> int:
    chosen = {name: options[name] for name in ("accelerator", "devices") if name in options}
    return _trainer(chosen | parallel_options({}) | {"logger": False}).num_devices


def _trainer(options: Mapping[str, Any]) -> Trainer:
    try:
        return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from error
