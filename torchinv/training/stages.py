"""One fit under Lightning's trainer. A training has one, after another for the parts if it asks for that."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torchinv.core.errors import InputError
from torchinv.training.callbacks import Keeper, PlainProgressBar, Reporter, TimeLimit
from torchinv.training.checkpoint import read_checkpoint
from torchinv.training.data_module import RunsDataModule
from torchinv.training.outputs import BEST, LAST, PRETRAIN_FOLDER, TENSORBOARD
from torchinv.training.pretraining import Pretraining
from torchinv.training.ranks import parallel_options
from torchinv.training.task import FilterTask

TRAINER_DEFAULTS = {"accelerator": "cpu", "devices": 1, "log_every_n_steps": 10}
TRAINER_DEFAULTS |= {"num_sanity_val_steps": 0, "enable_model_summary": False}
SAME_FOR_PARTS = ("model_lr", "weight_decay", "muon", "truncate", "recompute", "gaps")
# They speak of the whole filter's epochs and scores.
NOT_FOR_PARTS: tuple[str, ...] = ("callbacks", "check_val_every_n_epoch", "limit_train_batches", "overfit_batches")
NOT_FOR_PARTS += ("min_epochs", "min_steps")


class Stage:
    """A task, its data, its trainer and its folder. Building it checks its settings, and writes nothing."""

    def __init__(
        self,
        task: FilterTask,
        data: RunsDataModule,
        folder: Path,
        monitor: str | None,
        resume: bool,
        hyperparameters: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.task, self.data, self.folder = task, data, folder
        self.resume, self.hyperparameters, self.options = resume, hyperparameters, options
        # A checkpoint of step 0 comes from a validation before the fit, and has no optimiser.
        self.resumed_step = read_checkpoint(folder / LAST).step if resume and (folder / LAST).exists() else 0
        self.keeper = Keeper(folder, monitor)
        with _as_input_errors():
            self.timer = None if options.get("max_time") is None else TimeLimit(options["max_time"])
            self.trainer = Trainer(**self._trainer_options())
        task.adopt_precision(self.trainer.precision)
        task.prepare(data)
        self.keeper.require_monitored(task.loss)
        if task.calibrate is not None and not self.trainer.limit_val_batches:
            raise InputError("calibrate needs the validation that limit_val_batches=0 turns off.")

    def for_parts(self, plan: Pretraining) -> "Stage | None":
        """The stage before this one, if there is to be one."""
        whole = self.task
        steps, batch_size, validations = plan.schedule(whole, self.data, self._planned_steps())
        if not steps:
            return None
        per_epoch, whole.taught_share = math.ceil(steps / validations), plan.share_for(whole.filter)
        same = {name: getattr(whole, name) for name in SAME_FOR_PARTS}
        task = FilterTask(whole.filter, loss=plan.loss, lr=plan.lr, chunk_runs=whole.scorer.chunk_runs, **same)
        task.scores_validation = False
        limit = self.trainer.max_steps
        options = {name: value for name, value in self.options.items() if name not in NOT_FOR_PARTS}
        options |= {"max_epochs": validations, "max_steps": min(steps, limit if limit > 0 else math.inf)}
        options["logger"] = options.get("logger") is not False
        if isinstance(interval := options.get("val_check_interval"), int):
            options["val_check_interval"] = min(interval, per_epoch)
        data, folder = self.data.for_parts(batch_size, per_epoch), self.folder / PRETRAIN_FOLDER
        return Stage(task, data, folder, plan.monitor, self.resume, self.hyperparameters, options)

    def fit(self, validate_first: bool = False, handicap: float = 0.0) -> None:
        """Leaves the filter with the weights of best.ckpt. The first validation counts as `handicap` times worse."""
        trainer, last = self.trainer, self.folder / LAST if self.resumed_step else None
        try:
            if validate_first and not last and trainer.limit_val_batches:
                trainer.validate(self.task, datamodule=self.data, verbose=False)
                self.keeper.best += handicap * abs(self.keeper.best) if handicap else 0.0
            trainer.fit(self.task, datamodule=self.data, ckpt_path=last, weights_only=True)
            self.keeper.catch_up(trainer, self.task, self.data)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C and to SIGTERM, the second with a status of 0
            raise KeyboardInterrupt from stop
        except RuntimeError as error:
            if not str(error).startswith("Early stopping conditioned on metric"):
                raise
            raise InputError(str(error)) from error
        weights = read_checkpoint(self.folder / BEST).weights if trainer.is_global_zero else {}
        self.task.filter.load_state_dict(trainer.strategy.broadcast(weights))
        if self.timer and self.timer.is_up:
            trainer.print(f"max_time was up at step {trainer.global_step}.", flush=True)

    def _planned_steps(self) -> float:
        epochs = self.trainer.max_epochs
        return epochs * self.data.batches_per_epoch if epochs and epochs > 0 else math.inf

    def _trainer_options(self) -> dict[str, Any]:
        options: dict[str, Any] = TRAINER_DEFAULTS | dict(self.options) | {"max_time": None}
        if not options.get("enable_checkpointing", True):
            raise InputError("enable_checkpointing cannot be turned off: a training always saves its filter.")
        callbacks = [*_listed(options.get("callbacks"), Callback), Reporter(self.hyperparameters)]
        callbacks += [self.timer] if self.timer else []
        if options.get("enable_progress_bar", True) and not any(isinstance(one, ProgressBar) for one in callbacks):
            callbacks.append(PlainProgressBar())
        if options.get("logger") is not False:
            # The purge hides what an interrupted run charted after its last checkpoint.
            board = TensorBoardLogger(
                self.folder, "", TENSORBOARD, default_hp_metric=False, purge_step=self.resumed_step
            )
            options["logger"] = [board, *_listed(options.get("logger"), Logger)]
        interval, batches = options.get("val_check_interval"), self.data.batches_per_epoch
        limit = options.get("overfit_batches") or options.get("limit_train_batches") or 1.0
        if isinstance(interval, int) and interval > min(batches, limit if isinstance(limit, int) else limit * batches):
            options["check_val_every_n_epoch"] = None  # which makes Lightning count the steps across epochs
        return options | parallel_options(options) | {"callbacks": [*callbacks, self.keeper]}


def _listed(given: Any, kind: type) -> list[Any]:
    items = [] if given is None or given is True else list(given) if isinstance(given, list | tuple) else [given]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise InputError(f"{wrong[0]!r:.60} is not a Lightning {kind.__name__}. In a config, one needs a _target_.")
    return items


@contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except (MisconfigurationException, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"trainer: {error}") from error
