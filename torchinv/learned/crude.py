"""Plain guesses at the states of forward runs, which give a learned forward filter its scales."""

import math
import warnings

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core.errors import InputError
from torchinv.core.space import Space
from torchinv.forward.ensemble import EnKF
from torchinv.model.distributions import Distribution
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories

MAX_RUNS, MEMBERS = 256, 50
ROWS_PER_SLOPE = 10  # With fewer, a regression's residual says little about its error.
MIN_ERROR = 1e-4  # as a share of the state's spread


def crude_states(system: System, prior: Distribution, data: Trajectories) -> Tensor:
    """The labels, with NaN for padding. The system's own filter fills the gaps in some of the runs."""
    x = torch.full_like(data.x, torch.nan) if data.xhat is None else data.xhat.clone()
    if len(gappy := _some((x.isnan().any(-1) & data.active).any(1))):
        x[gappy] = torch.where(x[gappy].isnan(), _tracked(system, prior, data[gappy]), x[gappy])
    x = torch.where(data.active.unsqueeze(-1) & x.isfinite(), x, torch.nan)
    if not x.isfinite().all(-1).any():
        raise InputError("The system's own filter diverges on every training run. Check it, or give labels of x.")
    return x


@torch.no_grad()
def crude_error(system: System | None, prior: Distribution | None, data: Trajectories, space: Space) -> Tensor:
    """For each component, the RMS error of the best of a constant, a linear function of y, and the system's filter."""
    if data.xhat is None or not len(labelled := _some((data.xhat.isfinite().any(-1) & data.active).any(1))):
        return data.x.new_ones(space.dim)
    runs = data[labelled]
    x, y = data.xhat[labelled][runs.active].double(), runs.a[runs.active].double()
    guesses = [x.nanmean(0)]
    if (whole := x.isfinite().all(-1) & y.isfinite().all(-1)).sum() >= ROWS_PER_SLOPE * (y.shape[-1] + 1):
        inputs = pad(y - y.nanmean(0), (0, 1), value=1.0)
        guesses.append(inputs @ (torch.linalg.pinv(inputs[whole]) @ x[whole]))
    if system is not None and prior is not None:
        guesses.append(_tracked(system, prior, runs)[runs.active].double())
    errors = torch.stack([space.wrap(x - guess).square().nanmean(0).sqrt() for guess in guesses])
    error = errors.nan_to_num(math.inf).amin(0).maximum(MIN_ERROR * errors[0])
    return torch.where(error > 0, error, 1.0).to(data.x)


def _some(wanted: Tensor) -> Tensor:
    """The numbers of at most MAX_RUNS of the `wanted` runs, evenly spread."""
    runs = wanted.nonzero().flatten()
    return runs[:: max(1, math.ceil(len(runs) / MAX_RUNS))]


def _tracked(system: System, prior: Distribution, runs: Trajectories) -> Tensor:
    tracker = EnKF(system, max(MEMBERS, 2 * system.state_dim), prior=prior)
    generator = Generator(runs.a.device).manual_seed(0)
    with warnings.catch_warnings(action="ignore"):  # A crude model is expected to be overconfident.
        mean: Tensor = tracker(runs.a, **runs.context, generator=generator, keep_cov=False).mean
    return mean
