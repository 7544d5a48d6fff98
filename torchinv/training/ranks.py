"""Training in several processes, with Lightning's DDP."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Filter
from torchinv.model.trajectories import Trajectories
from torchinv.training.notices import quiet_lightning
from torchinv.training.processes import is_launched
from torchinv.training.scoring import run_filter


@quiet_lightning()
def device_count(options: Mapping[str, Any]) -> int:
    """How many processes a `Trainer` with these options takes on this machine."""
    chosen = {name: options[name] for name in ("accelerator", "devices") if name in options}
    try:
        return Trainer(**chosen, plugins=[LightningEnvironment()], logger=False).num_devices
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from error


def parallel_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """What Lightning's `Trainer` needs in addition to the user's `options`."""
    # Without an environment, a job of one Slurm task would be taken for a rank.
    added: dict[str, Any] = {} if is_launched() or "plugins" in options else {"plugins": [LightningEnvironment()]}
    if is_launched() or device_count(options) > 1:
        added["use_distributed_sampler"] = False
        if isinstance(chosen := options.get("strategy", "auto"), str) and chosen.startswith(("auto", "ddp")):
            # A stage's loss may leave whole parts of the filter out.
            added["strategy"] = DDPStrategy(find_unused_parameters=True, forward_sync_buffers=False)
    return added


def run_in_shares(
    module: Filter, data: Trajectories, seed: int, trainer: Trainer | None, chunk_runs: int | None
) -> Estimate:
    """Each rank filters some runs, and gets the estimates of all. Scores such as the NCI are no mean over ranks."""
    if trainer is None or trainer.world_size == 1:
        return run_filter(module, data, seed, chunk_runs)
    own = torch.arange(len(data)).tensor_split(trainer.world_size)[trainer.global_rank]
    share = run_filter(module, data[own], seed + trainer.global_rank, chunk_runs) if len(own) else None
    shares: list[Any] = [None] * trainer.world_size
    torch.distributed.all_gather_object(shares, share and {n: v.cpu() for n, v in vars(share).items() if v is not None})
    return Estimate.joined([Estimate(**{n: v.to(data.x.device) for n, v in s.items()}) for s in shares if s])
