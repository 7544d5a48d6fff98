"""The inverse Kalman filter of a closed loop, for all rows at once.

Its state is the attacker's estimate together with the command that led to it. The step of x and the action are then
both observations of one row's state, which is the form that `core/kalman_scan.py` takes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.core.driver import Options, Row, sweep
from torchinv.core.estimate import Estimate
from torchinv.core.kalman import GaussianBelief
from torchinv.core.kalman_scan import filtered, gains
from torchinv.core.linalg import block_diagonal
from torchinv.core.precision import is_widened
from torchinv.core.sequences import Timeline
from torchinv.core.shortcuts import is_unwrapped, once
from torchinv.core.step import Step
from torchinv.core.tensors import select, take, tree_map
from torchinv.core.transforms import Affine
from torchinv.inverse.gaussian import InverseGaussianFilter
from torchinv.inverse.loop_model import Driven, LoopBelief, acting, commanding, driven, moved, replayed
from torchinv.model.channel import Channel

MIN_ROWS = 4  # Fewer are faster one by one.
MAX_STATES = 8  # With more, the scan's extra arithmetic outweighs the overhead of the steps.
FIRST_HEAD, GROWTH = 4, 4


class Rows(NamedTuple):
    """The results from some row on. The covariances have one run if all share them."""

    mean: Tensor
    cov: Tensor
    attacker_cov: Tensor
    log_likelihood: Tensor  # (runs, steps), of each row


def swept(
    module: InverseGaussianFilter, belief: LoopBelief, sequences: list[Tensor], timeline: Timeline, options: Options
) -> tuple[LoopBelief, Estimate] | None:
    """What the driver's `sweep` returns, or None if this call needs its steps.

    A scan cannot carry a very wide prior, so the first rows are taken one by one until it can.
    """
    steps, models = timeline.shape[1], (module.system, module.assumed.system)
    channels = [module.system.action, *(part for model in models for part in (model.dynamics, model.sensor))]
    is_plain = not torch.is_grad_enabled() or (options.truncate in (None, 1) and options.recompute is None)
    is_plain = is_plain and not options.keep_particles and is_unwrapped(*sequences)
    if not is_plain or module.space.dim > MAX_STATES or any(channel._asks_for("k") for channel in channels):
        return None
    first, pieces = 0, list[Estimate]()
    while True:
        rest = None
        if steps - first >= MIN_ROWS and not is_widened(belief):
            rest = _scanned(module, belief, [part[:, first:] for part in sequences], timeline, first, options)
        if rest is not None:
            belief, piece = _gathered(belief, rest, sequences[0][:, first:], timeline, first)
            return belief, _joined([*pieces, piece], timeline, options)
        rows = range(first, min(steps, max(FIRST_HEAD, GROWTH * first)))
        belief, piece = sweep(module, belief, (_row(sequences, timeline, row) for row in rows), options, None)
        first, pieces = rows.stop, [*pieces, piece]
        if first == steps:
            return belief, _joined(pieces, timeline, options)


def _row(sequences: list[Tensor], timeline: Timeline, row: int) -> Row:
    active = None if timeline.active is None else timeline.active[:, row]
    return Row(timeline.step(row), [part[:, row] for part in sequences], active)


def _scanned(
    module: InverseGaussianFilter,
    belief: LoopBelief,
    sequences: list[Tensor],
    timeline: Timeline,
    first: int,
    options: Options,
) -> Rows | None:
    """None if rounding may have spoiled it."""
    system, model, dim, count = module.system, module.assumed.system, module.space.dim, module.action_dim
    (x, a), cut = (part.double() for part in sequences), options.truncate == 1
    steps = x.shape[1]

    def before(start: Tensor, rows: Tensor) -> Tensor:
        earlier = rows[:, :-1].detach() if cut else rows[:, :-1]
        return torch.cat([start.unsqueeze(1).expand(len(rows), *(-1,) * start.ndim), earlier], 1)

    def linearised(channel: Channel) -> Driven:
        at, like = _context(channel, x, timeline, first)
        return driven(channel, like, count, at)

    dynamics, sensor = linearised(system.dynamics), linearised(system.sensor)
    assumed = (dynamics, sensor) if model is system else (linearised(model.dynamics), linearised(model.sensor))
    attacker_cov = _start(belief.attacker.cov)
    attacker = gains(assumed[0].model, assumed[1].model, None, attacker_cov, steps, cut)
    if attacker.trusted < steps:
        return None

    at, like = _context(system.action, x, timeline, first)
    if "cov" in system.action.function.wanted:
        like = x[: max(len(like), len(attacker.cov))]
    command = commanding(system, like, before(attacker_cov, attacker.cov), at)
    transition = replayed(command, assumed, attacker.gain, sensor, x)
    action, a = acting(system, like, attacker.cov, at), system.action.heeded(a, at)
    mean, cov, observation = belief.z.mean.double(), _start(belief.z.cov), (action, a)
    if module.observes_moves:
        at = _all_rows(x, timeline, first, system.dt)
        move, seen = moved(system, dynamics, before(belief.x.double(), x), x, at)
        observation = move._replace(slope=pad(move.slope, (dim, 0))), seen
        if not a.isnan().all():
            action = action._replace(slope=pad(action.slope, (0, count)))
            observation = _stacked(observation[0], action), torch.cat([seen, a], -1)
        transition = _stacked(transition, command)
        transition = transition._replace(slope=pad(transition.slope, (0, count)))
        mean, cov = pad(mean, (0, count)), pad(cov, (0, count, 0, count))
    z = filtered(transition, *observation, mean, cov, cut)
    if z.trusted < steps:
        return None
    return Rows(z.mean[..., :dim], z.cov[..., :dim, :dim], attacker.cov, z.log_likelihood)


def _start(cov: Tensor) -> Tensor:
    cov = once(cov).double()
    return cov if cov.ndim == 3 else cov.unsqueeze(0)


def _context(channel: Channel, x: Tensor, timeline: Timeline, first: int) -> tuple[Step, Tensor]:
    """A step that stands for the rows from `first` on, and their states. One serves if the channel never changes."""
    varies = channel._asks_for("t", "u", "last_u") or (timeline.dt is not None and channel.follows_dt)
    if varies or (channel.is_transition and any(timeline.has_still)):
        return _all_rows(x, timeline, first, channel.dt), x
    return Step(2, checked=True), x[:1, :1]


def _all_rows(x: Tensor, timeline: Timeline, first: int, usual_dt: float) -> Step:
    """A step with the batch axes (runs, steps). Its `k` means nothing."""
    dt, t, u = (None if column is None else column[:, first:] for column in (timeline.dt, timeline.t, timeline.u))
    start = timeline.step(first)
    last_u = None if u is None or start.last_u is None else torch.cat([start.last_u.unsqueeze(1), u[:, :-1]], 1)
    if t is None:
        t = usual_dt * torch.arange(start.k, start.k + x.shape[1], dtype=x.dtype, device=x.device).unsqueeze(0)
    still = dt == 0 if dt is not None and any(timeline.has_still) else None
    return Step(2, dt, t, u, None, last_u, checked=True, still=still)


def _stacked(upper: Affine, lower: Affine) -> Affine:
    """Two outputs of one input, with independent noises."""

    def joined(parts: tuple[Tensor, Tensor]) -> Tensor:
        batch = torch.broadcast_shapes(*(part.shape[:2] for part in parts))
        return torch.cat([part.expand(*batch, *part.shape[2:]) for part in parts], 2)

    noise_cov = block_diagonal(upper.noise_cov, lower.noise_cov)
    return Affine(joined((upper.value, lower.value)), joined((upper.slope, lower.slope)), noise_cov)


def _gathered(belief: LoopBelief, rows: Rows, x: Tensor, timeline: Timeline, first: int) -> tuple[LoopBelief, Estimate]:
    """The last belief and the estimates, in the filter's dtype. A run that has ended keeps its last ones."""
    runs, steps = x.shape[:2]
    mean, cov, attacker_cov, terms = (part.to(x).expand(runs, *part.shape[1:]) for part in rows)
    if timeline.lengths is not None and timeline.active is not None:
        remaining = timeline.lengths - first
        index = torch.minimum(torch.arange(steps, device=x.device), (remaining - 1).clamp_min(0).unsqueeze(-1))
        ended = belief.z.mean.unsqueeze(1), belief.z.cov.unsqueeze(1), belief.attacker.cov.unsqueeze(1)
        mean, cov, attacker_cov = select(remaining > 0, take((mean, cov, attacker_cov), index), ended)
        terms = torch.where(timeline.active[:, first:], terms, 0.0)
    z = GaussianBelief(mean[:, -1], cov[:, -1], belief.log_likelihood + terms.sum(1))
    last = LoopBelief(z, belief.attacker._replace(cov=attacker_cov[:, -1]), x[:, -1])
    return last, Estimate(mean, cov, z.log_likelihood)


def _joined(pieces: list[Estimate], timeline: Timeline, options: Options) -> Estimate:
    """Stretches of rows, one after the other."""
    mean, log_likelihood = torch.cat([piece.mean for piece in pieces], 1), pieces[-1].log_likelihood
    cov = torch.cat([piece.cov for piece in pieces], 1) if options.keep_cov else None
    if options.truncate and torch.is_grad_enabled():  # Each stretch ends with a cut, and its gradient is still wanted.
        log_likelihood = log_likelihood + sum(one.log_likelihood - one.log_likelihood.detach() for one in pieces[:-1])
        if timeline.active is not None:  # Padding lies beyond a cut.
            mean, cov = select(timeline.active, (mean, cov), tree_map(Tensor.detach, (mean, cov)))
    return Estimate(mean, cov, log_likelihood)
