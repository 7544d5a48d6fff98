"""The I-KF over a block of rows at once: the attacker's gains first, and then a KF on the model that they give."""

from torch import Tensor

from torchinv.core.kalman import GaussianBelief
from torchinv.core.kalman_scan import Gains, filtered, gains
from torchinv.core.linalg import diagonal, matmul, sandwich
from torchinv.core.parallel import Block
from torchinv.core.scan import times
from torchinv.core.shortcuts import surely
from torchinv.core.transforms import Affine
from torchinv.forward.linear import as_beliefs, earlier_means, start_cov
from torchinv.inverse.gaussian import InverseGaussianBelief
from torchinv.model.affine import affine_rows, heeded_rows, linear_rows, moments_rows
from torchinv.model.system import System

SETTLED = 1e-13  # the change in one step, in units of the standard deviations, of a covariance at its limit


def scanned(
    system: System,
    assumed: System,
    is_steady: bool,
    belief: InverseGaussianBelief,
    sequences: list[Tensor],
    block: Block,
    cut: bool,
) -> tuple[InverseGaussianBelief, int]:
    """`assumed` is the model of the attacker's KF, which started from its limit if it `is_steady`."""
    (z, attacker), (x, a) = belief, sequences
    f, h, g = (affine_rows(channel, block, z.mean) for channel in (assumed.dynamics, assumed.sensor, system.action))
    start = start_cov(attacker)
    replayed = (_steady_gains(f, h, start, block, cut) if is_steady else None) or gains(
        f, h, None, start, block.steps, cut
    )
    y, y_cov = moments_rows(system.sensor, x.double(), block)
    offset = times(replayed.kept, f.value.unsqueeze(-1)) + times(replayed.gain, (y - h.value).unsqueeze(-1))
    transition = Affine(offset.squeeze(-1), matmul(replayed.kept, f.slope), sandwich(replayed.gain, y_cov))
    found = filtered(transition, g, heeded_rows(system.action, g, a), z.mean, start_cov(z), cut)

    def forecasts() -> Tensor:
        return times(f.slope, earlier_means(z, found).unsqueeze(-1)).squeeze(-1) + f.value

    trusted = min(
        replayed.trusted,
        found.trusted,
        linear_rows(assumed.dynamics, f, lambda: earlier_means(z, found), block),
        linear_rows(assumed.sensor, h, forecasts, block),
        linear_rows(system.action, g, lambda: found.predicted_mean, block),
    )
    # Of the attacker's belief, only the covariance is ever read again.
    shape = found.mean.shape
    unread = attacker.log_likelihood.unsqueeze(1).expand(shape[:2])
    attackers = GaussianBelief(found.predicted_mean, replayed.cov.expand(*shape, -1), unread)
    return InverseGaussianBelief(as_beliefs(z, found), attackers), trusted


def _steady_gains(f: Affine, h: Affine, cov: Tensor, block: Block, cut: bool) -> Gains | None:
    """One gain for all rows, unless uneven gaps or rounding have moved the covariance off its limit."""
    if any(matrix.shape[1] > 1 for matrix in (*f[1:3], *h[1:3])) or (cut and cov.requires_grad):
        return None
    found, scales = gains(f, h, None, cov, 1), diagonal(cov).detach().sqrt()
    is_settled = (found.cov[:, 0] - cov).abs() <= SETTLED * scales.unsqueeze(-1) * scales.unsqueeze(-2)
    is_recorded = cov.requires_grad == found.cov.requires_grad  # or a cut has left the limit without its derivative
    return found._replace(trusted=block.steps) if found.trusted and is_recorded and surely(is_settled) else None
