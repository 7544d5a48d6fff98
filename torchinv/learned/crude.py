"""Where the states of training runs lie, when labels do not say."""

import warnings

import torch
from torch import Generator, Tensor

from torchinv.core.errors import InputError
from torchinv.forward.ensemble import EnKF
from torchinv.model.distributions import Distribution
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories

MAX_RUNS, MEMBERS = 256, 50


def crude_states(system: System, prior: Distribution, data: Trajectories) -> Tensor:
    """The labels of forward runs, with NaN for padding. The system's own EnKF fills the gaps in some of the runs."""
    x = torch.full_like(data.x, torch.nan) if data.xhat is None else data.xhat.clone()
    if len(gappy := (x.isnan().any(-1) & data.active).any(1).nonzero().flatten()):
        chosen = gappy[:: -(-len(gappy) // MAX_RUNS)]
        runs, tracker = data[chosen], EnKF(system, max(MEMBERS, 2 * system.state_dim), prior=prior)
        with warnings.catch_warnings(action="ignore"):  # A crude model is expected to be overconfident.
            guess = tracker(runs.a, **runs.context, generator=Generator(x.device).manual_seed(0), keep_cov=False).mean
        x[chosen] = torch.where(x[chosen].isnan(), guess, x[chosen])
    x = torch.where(data.active.unsqueeze(-1) & x.isfinite(), x, torch.nan)
    if not x.isfinite().all(-1).any():
        raise InputError("The system's own filter diverges on every training run. Check it, or give labels of x.")
    return x
