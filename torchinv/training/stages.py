"""A training: first the parts on their own, if asked for, then the whole filter."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning import Trainer

from torchinv.core.errors import InputError, require_count
from torchinv.core.filter import Filter
from torchinv.data.splits import Splits
from torchinv.data.symmetries import Symmetry
from torchinv.model.channel import follows_a_system
from torchinv.resampling.transformer import Transformer
from torchinv.training.building import call
from torchinv.training.checkpoint import read_checkpoint, record
from torchinv.training.data_module import RunsDataModule
from torchinv.training.fitting import Keeper, TimeLimit, build_trainer, cpu_threads
from torchinv.training.losses import Loss, error_scale
from torchinv.training.scoring import Scorer, is_labelled
from torchinv.training.task import FilterTask

PRETRAIN_FOLDER = "pretrain"
PRETRAIN_VALIDATIONS = 5
# They speak of the second stage's epochs.
EPOCH_OPTIONS = ("check_val_every_n_epoch", "limit_train_batches", "min_epochs", "min_steps")


class Stage:
    """One fit, with its own loss, schedule and folder. Building it checks its settings, and writes nothing.

    The first stage, which trains the parts on their own, has no `scorer`.
    """

    def __init__(
        self,
        module: Filter,
        whole: Mapping[str, Any],
        splits: Splits,
        symmetries: Sequence[Symmetry],
        folder: Path,
        scorer: Scorer | None,
    ) -> None:
        config = whole if scorer else _pretraining(whole)
        loss, data = call(Loss, config["loss"], "loss"), config["data"]
        loss.require_suitable(module)
        _require_labels(loss, splits, config["calibrate"] is not None)
        scale = error_scale(splits.train, module.space)
        self.task = FilterTask(module, loss, scorer, scale, config, record(whole, splits.record))
        window = None if follows_a_system(module) else data["window"]
        sizes = window, data["batch_size"], data["batches_per_epoch"]
        self.data = RunsDataModule(splits, *sizes, data["labelled_share"], symmetries, (config["seed"], bool(scorer)))
        self.keeper, self.last = Keeper(folder, config["monitor"], loss), folder / "last.ckpt"
        # A checkpoint of step 0 comes from a validation before the fit, and has no optimiser.
        self.resumed_step = read_checkpoint(self.last).step if config["resume"] and self.last.exists() else 0
        self.trainer = build_trainer(config, self.keeper, self.resumed_step)
        if config["calibrate"] is not None and not self.trainer.limit_val_batches:
            raise InputError("calibrate needs the validation that trainer.limit_val_batches=0 turns off.")

    def fit(self, validate_first: bool = False) -> None:
        """Leaves the filter with the weights of best.ckpt."""
        trainer = self.trainer
        try:
            if validate_first and not self.resumed_step and trainer.limit_val_batches:
                trainer.validate(self.task, self.data, verbose=False)
            trainer.fit(self.task, self.data, ckpt_path=self.last if self.resumed_step else None, weights_only=True)
            self.keeper.catch_up(trainer, self.task, self.data)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C and to SIGTERM, the second with a status of 0
            raise KeyboardInterrupt from stop
        weights = read_checkpoint(self.keeper.folder / "best.ckpt").weights if trainer.is_global_zero else {}
        self.task.filter.load_state_dict(trainer.strategy.broadcast(weights))


class Training:
    def __init__(
        self,
        module: Filter,
        config: Mapping[str, Any],
        splits: Splits,
        symmetries: Sequence[Symmetry],
        folder: Path,
        scorer: Scorer,
    ) -> None:
        self.module, self.config, self.first = module, config, None
        self.resampler_steps = require_count("pretrain.resampler_steps", config["pretrain"]["resampler_steps"], 0)
        self.last = Stage(module, config, splits, symmetries, folder, scorer)
        if require_count("pretrain.steps", config["pretrain"]["steps"], 0):
            self.first = Stage(module, config, splits, symmetries, folder / PRETRAIN_FOLDER, None)

    def run(self) -> Trainer:
        say = self.last.trainer.print
        with cpu_threads(self.config["threads"]):
            if step := self.last.resumed_step or (self.first and self.first.resumed_step):
                say(f"Resuming after step {step}.", flush=True)
            for part in self.module.modules():
                if isinstance(part, Transformer) and self.resampler_steps and not step:
                    say(f"Pre-training the resampler for {self.resampler_steps} steps.", flush=True)
                    part.pretrain(self.resampler_steps)
            if self.first and not self.last.resumed_step:
                say("Training the parts on their own.", flush=True)
                self.first.fit()
                say("Training the whole filter.", flush=True)
            # The pre-trained filter competes for best.ckpt, so the second stage can only improve on it.
            self.last.fit(validate_first=self.first is not None)
        trainer = self.last.trainer
        if any(isinstance(timer, TimeLimit) and timer.is_up for timer in trainer.callbacks):  # type: ignore[attr-defined]
            say(f"max_time was up at step {trainer.global_step}. To go on, resume the training.", flush=True)
        elif trainer.global_step == self.last.resumed_step > 0:
            say("The training was already finished, and took no step. To extend it, raise its limits.", flush=True)
        return trainer


def _pretraining(config: Mapping[str, Any]) -> dict[str, Any]:
    own = config["pretrain"]
    steps, limit = own["steps"], config["trainer"].get("max_steps", -1)
    per_epoch = math.ceil(steps / PRETRAIN_VALIDATIONS)
    limits = {"max_epochs": PRETRAIN_VALIDATIONS, "max_steps": min(steps, limit) if limit > 0 else steps}
    if isinstance(interval := config["trainer"].get("val_check_interval"), int):
        limits["val_check_interval"] = min(interval, per_epoch)
    batches = {"batch_size": own["batch_size"], "batches_per_epoch": per_epoch, "labelled_share": 1.0}
    return dict(config) | {
        "loss": own["loss"],
        "optimizer": config["optimizer"] | {"lr": own["lr"]},
        "data": config["data"] | batches,
        "trainer": {name: value for name, value in config["trainer"].items() if name not in EPOCH_OPTIONS} | limits,
        "monitor": own["monitor"],
        "calibrate": None,
    }


def _require_labels(loss: Loss, splits: Splits, calibrates: bool) -> None:
    # Without validation labels, the actions' likelihood can still tell one checkpoint from another.
    scores_val = loss.needs_labels and "action_nll" not in loss.weights
    for name, user, needed in (
        ("train", "The loss", loss.needs_labels),
        ("val", "The loss", scores_val),
        ("val", "calibrate", calibrates),
    ):
        if needed and not is_labelled(getattr(splits, name)):
            raise InputError(
                f"{user} needs labels, and the {name} runs have none. Name their columns in data.columns.xhat "
                "(xhat0, xhat1, ... by default), or use loss=action."
            )
