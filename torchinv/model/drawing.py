"""One draw of a batch of runs, in an open loop or a closed one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.core.filter import AbstractForwardFilter
from torchinv.core.filter_base import Belief
from torchinv.core.outlook import starting
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step
from torchinv.core.tensors import stack_rows
from torchinv.model.course import Course
from torchinv.model.distributions import Distribution
from torchinv.model.streams import ReservedStream
from torchinv.model.system import System


class Track(NamedTuple):
    x: Tensor
    y: Tensor
    xhat: Tensor
    a: Tensor
    cov: Tensor | None


def draw_open(
    system: System,
    attackers: Sequence[AbstractForwardFilter],
    timeline: Timeline,
    course: Course,
    generator: Generator | None,
    keep_cov: bool,
) -> list[Track]:
    with starting(timeline):
        x, states, measurements = system.draw_start(timeline.shape[:1], generator), [], []
    for at in timeline.steps(generator):
        x = course.next_state(system, x, at)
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
) -> Track:
    own_stream, action_stream = (ReservedStream(x.device).manual_seed(seed) for seed in seeds)
    with starting(timeline, x=x, y=y):
        belief, rows = attacker.init(timeline.shape[:1], own_stream), []
    for at in timeline.steps(own_stream):
        acting = replace(at, generator=action_stream)
        if at.k == 1:
            belief = started(system, attacker, belief, y[:, 0], acting)
        belief = attacker.step(belief, y[:, at.k - 1], at)
        rows.append(_row(system, attacker, belief, x[:, at.k - 1], y[:, at.k - 1], acting, keep_cov))
    return _finished(attacker, belief, rows)


def draw_in_loop(
    system: System,
    attackers: Sequence[AbstractForwardFilter],
    timeline: Timeline,
    course: Course,
    generator: Generator | None,
    keep_cov: bool,
) -> list[Track]:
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
            x = course.next_state(system, x, at)
            y = system.sensor.sample(x, at, actual=True)
            belief = attacker.step(belief, y, replace(at, generator=own_stream))
            rows.append(_row(system, attacker, belief, x, y, replace(at, generator=action_stream), keep_cov))
        tracks.append(_finished(attacker, belief, rows))
    return tracks


def _row(
    system: System, attacker: AbstractForwardFilter, belief: Belief, x: Tensor, y: Tensor, at: Step, keep_cov: bool
) -> Track:
    """The row of an attacker that has taken the step `at`, with its action."""
    xhat, a = attacker.mean(belief), x[:, :0]
    if system.hides_action:
        a = x.new_full((len(x), system.action.space.dim), torch.nan)
    elif system.has_action:
        a = system.action.sample(xhat, system.action.seeing(attacker, belief, at), actual=True)
    return Track(x, y, xhat, a, attacker.estimate(belief).cov if keep_cov else None)


def _finished(attacker: AbstractForwardFilter, belief: Belief, rows: list[Track]) -> Track:
    """The rows as one track, with a warning if the attacker's gate has locked it out by its last `belief`."""
    if report := getattr(attacker, "_report_lockout", None):
        report(belief)
    return stack_rows(rows)


def started(system: System, attacker: AbstractForwardFilter, belief: Belief, y: Tensor, at: Step) -> Belief:
    """The attacker's initial `belief`, moved by the system's `initial_estimate`. y is the first measurement."""
    start = system.initial_estimate
    if start is None:
        return belief
    mean = system.draw(start, y.shape[:1], at.generator) if isinstance(start, Distribution) else start(y, at)
    return attacker.shift(belief, mean - system.prior.expectation())
