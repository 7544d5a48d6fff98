"""The Lightning module: what a training step and a validation step do, and what they log."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torchinv.core.errors import DivergenceError, InputError, require_count, require_fraction, require_positive
from torchinv.core.estimate import Estimate
from torchinv.core.filter import Filter, InverseFilter
from torchinv.learned.base import LearnedFilter
from torchinv.model.channel import Channel
from torchinv.model.learnable import idle_numbers, learned_values
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.figures import run_figure
from torchinv.training.losses import Loss
from torchinv.training.ranks import run_in_shares
from torchinv.training.scoring import Scorer, run_filter, seeded

WARM_UP_SHARE = 0.03
MAX_CHARTS = 16  # for each learned vector or matrix


def tracked(scores: Mapping[str, float]) -> dict[str, float]:
    """The scores that are worth a chart."""
    return {name: value for name, value in scores.items() if name != "diverged" and not name.endswith("_se")}


class FilterTask(LightningModule):
    """Trains `filter` on `loss` with AdamW, whose rate warms up and then falls along a cosine.

    Without a `scorer`, validation runs the filter only if the loss needs it.
    """

    scale: Tensor

    def __init__(
        self,
        module: Filter,
        loss: Loss,
        scorer: Scorer | None,
        scale: Tensor,
        config: Mapping[str, Any],
        recorded: dict[str, Any],
    ) -> None:
        """`config` has this stage's settings, and `recorded` is what its checkpoints say about the whole training."""
        super().__init__()
        self.recorded = recorded
        self.filter, self.loss, self.scorer, self.config = module, loss, scorer, config
        self.register_buffer("scale", scale)
        self.lr = require_positive("optimizer.lr", config["optimizer"]["lr"])
        model_lr = config["optimizer"].get("model_lr")
        self.model_lr = self.lr if model_lr is None else require_positive("optimizer.model_lr", model_lr)
        self.weight_decay = require_fraction("optimizer.weight_decay", config["optimizer"]["weight_decay"])
        self.options = {n: require_count(n, config[n]) for n in ("truncate", "recompute") if config[n] is not None}
        self.level = config["calibrate"]
        if self.level is not None and not (
            isinstance(module, LearnedFilter) and 0 < require_fraction("calibrate", self.level) < 1
        ):
            raise InputError("calibrate takes a level between 0 and 1, and needs inverse=dpf, denkf or gru.")

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        # Decay would bias the numbers of a known model, so only networks get it.
        known = {
            p
            for part in self.modules()
            if isinstance(part, System | Channel | ParametrizationList)
            for p in part.parameters()
        }
        known -= {p for part in self.modules() if isinstance(part, nn.Linear) for p in part.parameters()}
        groups: list[dict[str, Any]] = [
            {"params": [p for p in self.parameters() if p not in known]},
            {"params": [p for p in self.parameters() if p in known], "weight_decay": 0.0, "lr": self.model_lr},
        ]
        optimizer = torch.optim.AdamW(groups, self.lr, weight_decay=self.weight_decay)
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            if not 0 < total < math.inf:  # limited by time alone
                return 1.0
            return min(1.0, (step + 1) / (WARM_UP_SHARE * total)) * (1 + math.cos(math.pi * step / total)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Trajectories) -> Tensor:
        estimate = run_filter(self.filter, batch, **self.options) if self.loss.needs_estimate else None
        losses = self._log_losses("train", estimate, batch, None)
        if estimate is not None and estimate.ess is not None:
            self.log("train/ess", estimate.ess[batch.active].mean(), sync_dist=True)
        if not losses["loss"].requires_grad:
            raise InputError(f"The loss does not depend on any parameter of {type(self.filter).__name__}.")
        return losses["loss"]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        self._require_finite("gradient", norm)
        self.log_dict({"train/grad_norm": norm, "train/lr": optimizer.param_groups[0]["lr"]})
        if self.global_step == 0 and (idle := idle_numbers(self.filter)):
            warnings.warn(f"The loss does not depend on {', '.join(idle)}, which will not be learned.", stacklevel=1)

    def validation_step(self, batch: Trajectories) -> None:
        calibrated = self.filter if isinstance(self.filter, LearnedFilter) and self.level else None
        if calibrated:
            calibrated.stretch.fill_(1.0)  # so that the charts show what the training itself achieves
        # The same random numbers each time, so that epochs differ only by their weights.
        seed, estimate = self.config["seed"], None
        if self.scorer or self.loss.needs_estimate:
            estimate = run_in_shares(self.filter, batch, seed, self.trainer, self.config["data"]["chunk_runs"])
        self._log_losses("val", estimate, batch, seed)
        logging: dict[str, Any] = {"batch_size": len(batch), "sync_dist": True}
        for name, value in learned_values(self.filter).items():
            names = [f"learned/{name}" + f"/{index}" * bool(value.ndim) for index in range(value.numel())]
            self.log_dict(dict(zip(names[:MAX_CHARTS], value.flatten(), strict=False)), **logging)
        if estimate is None or self.scorer is None:
            return
        for name, score in tracked(self.scorer.inverse(estimate, batch, self.filter.has_likelihood).scores).items():
            self.log(f"val/{name}", score, **logging)
        has_figure = isinstance(self.filter, InverseFilter) and self.trainer.is_global_zero
        if has_figure and isinstance(self.logger, TensorBoardLogger):
            names = self.config["data"]["columns"]["x"] or [f"x{index}" for index in range(batch.x.shape[-1])]
            step = max(self.global_step - 1, 0)  # as Lightning numbers the scalars
            self.logger.experiment.add_figure("val/run", run_figure(estimate, batch, names), step)
        if calibrated:
            calibrated.calibrate(estimate, batch, self.level)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.recorded)

    def _log_losses(
        self, stage: str, estimate: Estimate | None, batch: Trajectories, seed: int | None
    ) -> dict[str, Tensor]:
        module = self.filter
        losses: dict[str, Tensor] = self.loss(
            estimate, batch, module.space, self.scale, module, seeded(seed, batch), self.options.get("truncate")
        )
        self._require_finite("training loss" if stage == "train" else "validation loss", losses["loss"])
        for name, value in losses.items():
            is_shown = (stage, name) == ("train", "loss")
            self.log(f"{stage}/{name}", value, batch_size=len(batch), prog_bar=is_shown, sync_dist=True)
        return losses

    def _require_finite(self, name: str, value: Tensor) -> None:
        if not value.isfinite():
            raise DivergenceError(
                f"The {name} is not finite ({value.item()}) at step {self.global_step}, so training stopped. "
                "Checkpoints written so far are intact. Try a lower optimizer.lr, or dtype=float64."
            )
