"""Simulates a defender and the attackers that track it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.core.entry import without_autocast
from torchinv.core.errors import DivergenceError, DivergenceWarning, InputError, require_count
from torchinv.core.filter import AbstractForwardFilter, Belief
from torchinv.core.limits import MAX_HELD_BYTES, require_bytes
from torchinv.core.outlook import starting
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step
from torchinv.core.tensors import tree_map
from torchinv.model.distributions import Distribution
from torchinv.model.streams import ReservedStream
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories

MAX_DRAWS = 20


class _Track(NamedTuple):
    x: Tensor
    y: Tensor
    xhat: Tensor
    a: Tensor
    cov: Tensor | None


def simulate(
    system: System,
    attacker: AbstractForwardFilter,
    runs: int,
    steps: int | None = None,
    seed: int | None = None,
    *,
    u: Tensor | None = None,
    dt: Tensor | float | None = None,
) -> Trajectories:
    """Draw states x and measurements y, run `attacker` on y to get xhat, and draw the actions a.

    A run in which x or xhat diverges is drawn again, with a warning, and counted in `redrawn`. A system
    without `g` gives actions with no components. In a closed loop, x and y follow the attacker's commands, and
    without an `action_noise` every action is NaN.

    Args:
        steps: By default the system's `horizon`.
        seed: Makes the result repeatable, with the same x, y and action noise for any attacker, and leaves
            torch's global generator alone. A filter may be given the same seed. In a closed loop, it is the noises
            that are the same.
        u: Known inputs (runs, steps, input_dim).
        dt: Time from the previous row to each row: a number, (steps,) or (runs, steps).
    """
    return simulate_attackers(system, [attacker], runs, steps, seed, u=u, dt=dt)[0][0]


@torch.no_grad()
@without_autocast
def simulate_attackers(
    system: System,
    attackers: Sequence[AbstractForwardFilter],
    runs: int,
    steps: int | None,
    seed: int | None,
    *,
    u: Tensor | None = None,
    dt: Tensor | float | None = None,
    keep_cov: bool = False,
) -> list[tuple[Trajectories, Tensor | None]]:
    """Each attacker's runs and, if asked for, its covariances. A run that one of them loses is redrawn for all."""
    for attacker in attackers:
        require_matching(system, attacker, "attacker")
    runs, like = require_count("runs", runs), system.zeros()
    steps = system.horizon if steps is None else require_count("steps", steps)
    entries = sum(part.space.dim for part in (system, system, system.sensor)) + keep_cov * system.state_dim**2
    size = runs * steps * entries * len(attackers) * like.element_size()
    require_bytes(f"{runs:,} runs of {steps:,} steps take", size, MAX_HELD_BYTES, "Simulate fewer at a time.")
    generator = None if seed is None else Generator(like.device).manual_seed(require_count("seed", seed, 0))
    if u is None and isinstance(system.inputs, Distribution):
        u = system.inputs.sample(system.zeros(runs, steps, system.input_dim), Step(0, generator=generator))
    u = system.scheduled_inputs(runs, steps) if u is None else u
    whole = Timeline(runs, steps, system.input_dim, like, u=u, dt=dt, lengths=None)
    draw = _draw_in_loop if system.closed_loop else _draw
    tracks = draw(system, attackers, whole, generator, keep_cov)
    redrawn = 0
    for attempt in range(1, MAX_DRAWS + 1):
        diverged = torch.stack([_diverged(track, system) for track in tracks]).any(0)
        count = int(diverged.sum())
        if not count:
            break
        if attempt == MAX_DRAWS:
            raise DivergenceError(
                f"{count} of {runs} runs diverged in each of {MAX_DRAWS} draws. The system or the attacker's "
                "filter is unstable: try fewer or shorter steps."
            )
        u, dt = (None if given is None else given[diverged] for given in (whole.u, whole.dt))
        part = Timeline(count, steps, system.input_dim, like, u=u, dt=dt, lengths=None)
        for track, fresh in zip(tracks, draw(system, attackers, part, generator, keep_cov), strict=True):
            tree_map(lambda old, new, where=diverged: old.index_put_((where,), new), track, fresh)
        redrawn += count
    if redrawn:
        warnings.warn(f"Redrew {redrawn} diverged runs to simulate {runs}.", DivergenceWarning, stacklevel=4)
    return [
        (Trajectories(x=x, y=y, xhat=xhat, a=a, u=whole.u, dt=whole.dt, redrawn=redrawn).to(like), cov)
        for x, y, xhat, a, cov in tracks
    ]


def require_matching(system: System, forward_filter: AbstractForwardFilter, role: str) -> None:
    """Refuse a filter that could not be run on this system's measurements."""
    if not isinstance(forward_filter, AbstractForwardFilter):
        raise InputError(f"The {role} must be a forward filter such as EKF(system), got {forward_filter!r:.60}.")
    expected = (system.state_dim, system.sensor.space.dim, system.zeros().dtype)
    found = (forward_filter.space.dim, forward_filter.measurement_dim, forward_filter.zeros().dtype)
    if found != expected:
        raise InputError(f"The {role} has (states, measurements, dtype) = {found}, but the system has {expected}.")
    if getattr(forward_filter, "closed_loop", False) and system.closed_loop:
        models: tuple[Any, ...] = forward_filter.system, system
        own, real = (model.probe()[1].command.shape[-1] for model in models)
        if own != real:
            raise InputError(f"The {role}'s command has {own} components, but the system's has {real}.")


def _draw(
    system: System,
    attackers: Sequence[AbstractForwardFilter],
    timeline: Timeline,
    generator: Generator | None,
    keep_cov: bool,
) -> list[_Track]:
    with starting(timeline):
        x, states, measurements = system.draw_start(timeline.shape[:1], generator), [], []
    for at in timeline.steps(generator):
        x = system.dynamics.sample(x, at, actual=True)
        states.append(x)
        measurements.append(system.sensor.sample(x, at, actual=True))
    # The attackers and their actions have streams of their own, so that they cannot disturb each other's.
    seeds = torch.randint(2**62, (2,), generator=generator, device=x.device).tolist()
    x, y = torch.stack(states, 1), torch.stack(measurements, 1)
    return [_track(system, attacker, x, y, timeline, seeds, keep_cov) for attacker in attackers]


def _track(
    system: System,
    attacker: AbstractForwardFilter,
    x: Tensor,
    y: Tensor,
    timeline: Timeline,
    seeds: list[int],
    keep_cov: bool,
) -> _Track:
    own_stream, action_stream = (ReservedStream(x.device).manual_seed(seed) for seed in seeds)
    with starting(timeline, x=x, y=y):
        belief, rows = attacker.init(timeline.shape[:1], own_stream), []
    for at in timeline.steps(own_stream):
        acting = replace(at, generator=action_stream)
        if at.k == 1:
            belief = started(system, attacker, belief, y[:, 0], acting)
        belief = attacker.step(belief, y[:, at.k - 1], at)
        rows.append(_row(system, attacker, belief, x[:, at.k - 1], y[:, at.k - 1], acting, keep_cov))
    return tree_map(lambda *column: torch.stack(column, 1), *rows)


def _draw_in_loop(
    system: System,
    attackers: Sequence[AbstractForwardFilter],
    timeline: Timeline,
    generator: Generator | None,
    keep_cov: bool,
) -> list[_Track]:
    """Each attacker moves its own states, through the same noises."""
    with starting(timeline):
        start, tracks = system.draw_start(timeline.shape[:1], generator), []
    seeds = torch.randint(2**62, (3,), generator=generator, device=start.device).tolist()
    for attacker in attackers:
        world, own_stream, action_stream = (ReservedStream(start.device).manual_seed(seed) for seed in seeds)
        with starting(timeline):
            x, belief, rows = start, attacker.init(timeline.shape[:1], own_stream), []
        belief = started(system, attacker, belief, x, timeline.step(0, action_stream))  # from a distribution, not y
        for at in timeline.steps(world):
            at = system.commanded(attacker, belief, at)
            x = system.dynamics.sample(x, at, actual=True)
            y = system.sensor.sample(x, at, actual=True)
            belief = attacker.step(belief, y, replace(at, generator=own_stream))
            rows.append(_row(system, attacker, belief, x, y, replace(at, generator=action_stream), keep_cov))
        tracks.append(tree_map(lambda *column: torch.stack(column, 1), *rows))
    return tracks


def _row(
    system: System, attacker: AbstractForwardFilter, belief: Belief, x: Tensor, y: Tensor, at: Step, keep_cov: bool
) -> _Track:
    """The row of an attacker that has taken the step `at`, with its action."""
    xhat, a = attacker.mean(belief), x[:, :0]
    if system.hides_action:
        a = x.new_full((len(x), system.action.space.dim), torch.nan)
    elif system.has_action:
        a = system.action.sample(xhat, system.action.seeing(attacker, belief, at), actual=True)
    return _Track(x, y, xhat, a, attacker.estimate(belief).cov if keep_cov else None)


def started(system: System, attacker: AbstractForwardFilter, belief: Belief, y: Tensor, at: Step) -> Belief:
    """The attacker's initial `belief`, moved by the system's `initial_estimate`. y is the first measurement."""
    start = system.initial_estimate
    if start is None:
        return belief
    mean = system.draw(start, y.shape[:1], at.generator) if isinstance(start, Distribution) else start(y, at)
    return attacker.shift(belief, mean - system.prior.expectation())


def _diverged(track: _Track, system: System) -> Tensor:
    drawn, limit = [track.x, track.y, track.xhat, *[track.a] * (not system.hides_action)], system.limit
    wrong = [~values.isfinite() for values in drawn]
    return torch.cat([*wrong, track.x.abs() > limit, track.xhat.abs() > limit], -1).flatten(1).any(1)
