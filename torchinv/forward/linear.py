"""The KF over a block of rows at once, and the parts of it that its inverse shares."""

from torch import Tensor, cat

from torchinv.core.kalman import GaussianBelief
from torchinv.core.kalman_scan import Filtered, filtered
from torchinv.core.parallel import Block, accumulated
from torchinv.core.shortcuts import once
from torchinv.model.affine import affine_rows, heeded_rows, linear_rows
from torchinv.model.system import System


def scanned(system: System, belief: GaussianBelief, y: Tensor, block: Block, cut: bool) -> tuple[GaussianBelief, int]:
    transition, sensor = (affine_rows(channel, block, belief.mean) for channel in (system.dynamics, system.sensor))
    found = filtered(transition, sensor, heeded_rows(system.sensor, sensor, y), belief.mean, start_cov(belief), cut)
    trusted = min(
        found.trusted,
        linear_rows(system.dynamics, transition, lambda: earlier_means(belief, found), block),
        linear_rows(system.sensor, sensor, lambda: found.predicted_mean, block),
    )
    return as_beliefs(belief, found), trusted


def start_cov(belief: GaussianBelief) -> Tensor:
    """(runs, n, n), or (1, n, n) if the runs share it."""
    cov = once(belief.cov)
    return cov[None] if cov.ndim == 2 else cov


def earlier_means(start: GaussianBelief, found: Filtered) -> Tensor:
    return cat([start.mean.unsqueeze(1), found.mean[:, :-1]], 1)


def as_beliefs(start: GaussianBelief, found: Filtered) -> GaussianBelief:
    cov = found.cov.expand(*found.mean.shape, -1)
    return GaussianBelief(found.mean, cov, accumulated(start.log_likelihood, found.log_likelihood))
