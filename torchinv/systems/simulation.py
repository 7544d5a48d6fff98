"""Simulates a defender and the attacker that tracks it."""

import warnings

import torch
from torch import Generator, Tensor

from torchinv.core.errors import DivergenceError, DivergenceWarning, InputError, require_count
from torchinv.core.filter import AbstractForwardFilter
from torchinv.core.sequences import Timeline
from torchinv.systems.system import System
from torchinv.systems.trajectories import Trajectories

MAX_DRAWS = 20


@torch.no_grad()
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
    without `g` gives actions with no components.

    Args:
        steps: By default the system's `horizon`.
        seed: Makes the result repeatable and leaves torch's global generator alone.
        u: Known inputs (runs, steps, input_dim).
        dt: Time from the previous row to each row: a number, (steps,) or (runs, steps).
    """
    require_matching(system, attacker, "attacker")
    runs, like = require_count("runs", runs), system.zeros()
    steps = system.horizon if steps is None else require_count("steps", steps)
    generator = None if seed is None else Generator(like.device).manual_seed(require_count("seed", seed, 0))
    whole = Timeline(runs, steps, system.input_dim, like, u=u, dt=dt, lengths=None)
    results = _draw(system, attacker, whole, generator)
    redrawn = 0
    for attempt in range(1, MAX_DRAWS + 1):
        diverged = _diverged(results, system.limit)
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
        for result, fresh in zip(results, _draw(system, attacker, part, generator), strict=True):
            result[diverged] = fresh
        redrawn += count
    if redrawn:
        warnings.warn(f"Redrew {redrawn} diverged runs to simulate {runs}.", DivergenceWarning, stacklevel=3)
    x, y, xhat, a = results
    return Trajectories(x=x, y=y, xhat=xhat, a=a, u=whole.u, dt=whole.dt, redrawn=redrawn).to(like)


def require_matching(system: System, forward_filter: AbstractForwardFilter, role: str) -> None:
    """Refuse a filter that could not be run on this system's measurements."""
    if not isinstance(forward_filter, AbstractForwardFilter):
        raise InputError(f"The {role} must be a forward filter such as EKF(system), got {forward_filter!r:.60}.")
    expected = (system.state_dim, system.sensor.space.dim, system.zeros().dtype)
    found = (forward_filter.space.dim, forward_filter.measurement_dim, forward_filter.zeros().dtype)
    if found != expected:
        raise InputError(f"The {role} has (states, measurements, dtype) = {found}, but the system has {expected}.")


def _draw(
    system: System, attacker: AbstractForwardFilter, timeline: Timeline, generator: Generator | None
) -> list[Tensor]:
    runs = timeline.shape[0]
    x, belief = system.draw(system.initial, (runs,), generator), attacker.init((runs,), generator)
    rows = []
    for at in timeline.steps(generator):
        x = system.dynamics.sample(x, at)
        y = system.sensor.sample(x, at)
        belief = attacker.step(belief, y, at)
        xhat = attacker.mean(belief)
        rows.append((x, y, xhat, system.action.sample(xhat, at) if system.has_action else x[:, :0]))
    return [torch.stack(column, 1) for column in zip(*rows, strict=True)]


def _diverged(results: list[Tensor], limit: float) -> Tensor:
    x, _, xhat, _ = results
    wrong = [~result.isfinite() for result in results] + [x.abs() > limit, xhat.abs() > limit]
    return torch.cat(wrong, -1).flatten(1).any(1)
