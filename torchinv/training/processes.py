"""Which of several processes this one is, as far as the environment tells before Lightning starts."""

import os


def is_launched() -> bool:
    """Whether this process is already one of several ranks, started by torch's or Lightning's launcher or by Slurm."""
    is_slurm_task = int(os.environ.get("SLURM_NTASKS", 1)) > 1 and "SLURM_PROCID" in os.environ
    return "LOCAL_RANK" in os.environ or is_slurm_task


def is_writer() -> bool:
    ranks = (os.environ[name] for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID") if name in os.environ)
    return not is_launched() or int(next(ranks)) == 0
