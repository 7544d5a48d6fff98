"""The Lightning module: what a training step and a validation step do, and what they log."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from torchinv.core.errors import DivergenceError, require_fraction, require_positive
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.systems.trajectories import Trajectories
from torchinv.training.checkpoint import record
from torchinv.training.figures import run_figure
from torchinv.training.losses import Loss
from torchinv.training.scoring import Scorer, run_filter

WARM_UP_SHARE = 0.03


def tracked(scores: Mapping[str, float]) -> dict[str, float]:
    """The scores that are worth a chart."""
    return {name: value for name, value in scores.items() if name != "diverged" and not name.endswith("_se")}


class FilterTask(LightningModule):
    """Trains `filter` on `loss` with AdamW, whose rate warms up and then falls along a cosine."""

    scale: Tensor

    def __init__(
        self, inverse: InverseFilter, loss: Loss, scorer: Scorer, scale: Tensor, config: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.filter, self.loss, self.scorer, self.config = inverse, loss, scorer, config
        self.register_buffer("scale", scale)
        self.lr = require_positive("optimizer.lr", config["optimizer"]["lr"])
        self.weight_decay = require_fraction("optimizer.weight_decay", config["optimizer"]["weight_decay"])

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.AdamW(self.parameters(), self.lr, weight_decay=self.weight_decay)
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            if not 0 < total < math.inf:  # limited by time alone
                return 1.0
            return min(1.0, (step + 1) / (WARM_UP_SHARE * total)) * (1 + math.cos(math.pi * step / total)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Trajectories) -> Tensor:
        estimate = run_filter(self.filter, batch)
        losses = self._log_losses("train", estimate, batch)
        if estimate.ess is not None:
            self.log("train/ess", estimate.ess[batch.active].mean())
        return losses["loss"]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        self._require_finite("gradient", norm)
        self.log_dict({"train/grad_norm": norm, "train/lr": optimizer.param_groups[0]["lr"]})

    def validation_step(self, batch: Trajectories) -> None:
        # The same random numbers each time, so that epochs differ only by their weights.
        estimate = run_filter(self.filter, batch, self.config["seed"])
        self._log_losses("val", estimate, batch)
        for name, value in tracked(self.scorer.inverse(estimate, batch).scores).items():
            self.log(f"val/{name}", value, batch_size=len(batch))
        if isinstance(self.logger, TensorBoardLogger):
            names = self.config["data"]["columns"]["x"] or [f"x{index}" for index in range(batch.x.shape[-1])]
            self.logger.experiment.add_figure("val/run", run_figure(estimate, batch, names), self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(record(self.config))

    def _log_losses(self, stage: str, estimate: Estimate, batch: Trajectories) -> dict[str, Tensor]:
        losses: dict[str, Tensor] = self.loss(estimate, batch, self.filter.space, self.scale)
        self._require_finite("training loss" if stage == "train" else "validation loss", losses["loss"])
        for name, value in losses.items():
            self.log(f"{stage}/{name}", value, batch_size=len(batch), prog_bar=(stage, name) == ("train", "loss"))
        return losses

    def _require_finite(self, name: str, value: Tensor) -> None:
        if not value.isfinite():
            raise DivergenceError(
                f"The {name} is not finite ({value.item()}) at step {self.global_step}, so training stopped. "
                "Checkpoints written so far are intact. Try a lower optimizer.lr, or dtype=float64."
            )
