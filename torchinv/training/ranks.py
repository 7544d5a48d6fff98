"""Training in several processes, with Lightning's DDP."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchinv.core.estimate import Estimate
from torchinv.core.filter import Filter
from torchinv.model.trajectories import Trajectories
from torchinv.training.scoring import run_filter


def _is_slurm_task() -> bool:
    return int(os.environ.get("SLURM_NTASKS", 1)) > 1 and "SLURM_PROCID" in os.environ


def is_launched() -> bool:
    """Whether this process is already one of several ranks, started by us, by torchrun or by Slurm."""
    return "LOCAL_RANK" in os.environ or _is_slurm_task()


def is_writer() -> bool:
    ranks = (os.environ[name] for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID") if name in os.environ)
    return not is_launched() or int(next(ranks)) == 0


def parallel_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """What Lightning's `Trainer` needs in addition to the user's `options`."""
    if not is_launched():
        return {"plugins": [LightningEnvironment()]}  # or a job of one Slurm task would be taken for a rank
    chosen = str(options.get("strategy", "auto"))
    added: dict[str, Any] = {"use_distributed_sampler": False}
    if chosen == "auto" or chosen.startswith("ddp"):
        # A stage's loss may leave whole parts of the filter out.
        added["strategy"] = DDPStrategy(find_unused_parameters=True, forward_sync_buffers=False)
    return added | ({"plugins": [LightningEnvironment()]} if "TORCHINV_RANKS" in os.environ else {})


def run_in_shares(module: Filter, data: Trajectories, seed: int, trainer: Trainer, chunk_runs: int | None) -> Estimate:
    """Each rank filters some runs, and gets the estimates of all. Scores such as the NCI are no mean over ranks."""
    if trainer.world_size == 1:
        return run_filter(module, data, seed, chunk_runs)
    own = torch.arange(len(data)).tensor_split(trainer.world_size)[trainer.global_rank]
    share = run_filter(module, data[own], seed + trainer.global_rank, chunk_runs) if len(own) else None
    shares: list[Any] = [None] * trainer.world_size
    torch.distributed.all_gather_object(shares, share and {n: v.cpu() for n, v in vars(share).items() if v is not None})
    return Estimate.joined([Estimate(**{n: v.to(data.x.device) for n, v in s.items()}) for s in shares if s])
