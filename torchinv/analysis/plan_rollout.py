"""Simulates the defender's moves and the attacker's answer, with gradients and with draws that can be repeated."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.nn.utils import parametrize

from torchinv.analysis.plan_modes import Balanced, Promoting
from torchinv.analysis.plan_start import Attackers, Start
from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.driver import Sampled
from torchinv.core.errors import InputError
from torchinv.core.filter import AbstractForwardFilter
from torchinv.core.filter_base import Belief
from torchinv.core.linalg import Whitener, diagonal, whitener
from torchinv.core.outlook import starting
from torchinv.core.prediction import foreseen
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step, changed
from torchinv.core.tensors import as_global, leaves
from torchinv.model.distributions import CEILINGS, Distribution
from torchinv.model.drawing import started
from torchinv.model.streams import ReservedStream
from torchinv.model.system import System


class Draws(NamedTuple):
    """Names a set of random numbers."""

    samples: int
    seed: tuple[int, ...]
    balanced: bool = True

    def streams(self, device: torch.device) -> list[Generator]:
        """For the world, the attacker, the actions, and code that names no generator."""
        seeds = np.random.SeedSequence(self.seed).generate_state(4, np.uint64)
        return [ReservedStream(device).manual_seed(int(seed)) for seed in seeds]


class Runs(NamedTuple):
    x: Tensor  # (samples, steps, n)
    xhat: Tensor
    a: Tensor | None  # (samples, steps, size), if asked for
    surprise: Tensor | None  # (samples, steps), if asked for
    timeline: Timeline


Score = Callable[[Runs], Tensor]
"""The cost of each run."""


def copied(*modules: nn.Module) -> list[Any]:
    """Frozen copies in float64, which share what the originals share."""
    computed = {id(b): b.detach().clone() for module in modules for b in module.buffers() if not b.is_leaf}
    return [module.double().eval().requires_grad_(False) for module in deepcopy(modules, computed)]


class World:
    """`system` and `attacker` are in float64. `u` and `dt` are those of the rows of the plan."""

    def __init__(
        self, system: System, attacker: AbstractForwardFilter, start: Start, through: Tensor, steps: int, **given: Any
    ) -> None:
        self.system, self.attacker, self.start, self.through, self.steps = system, attacker, start, through, steps
        self.u, self.dt = self._inputs(given["u"]), given["dt"]
        self.keeps_actions = self.keeps_surprise = self.promotes = False
        self.has_gradients = True
        self.rounding = 16 * torch.finfo(torch.float64).eps  # of a cost, relative to its size
        self.attackers: Attackers | None = None
        self.after = self._clock()

    def try_out(self) -> int:
        """Prepares the start. Returns how many numbers one sample holds at one step."""
        try:
            return self._try_out()
        except RuntimeError:
            self.promotes = True  # The user's functions may hold float32 tensors that `.double()` cannot reach.
            return self._try_out()

    def run(self, moves: Tensor, draws: Draws) -> Runs:
        """`moves` are (steps, p), or (samples, steps, p)."""
        return self._run(moves, draws)[0]

    def guarded(self) -> AbstractContextManager[Any]:
        return Promoting() if self.promotes else nullcontext()

    def _try_out(self) -> int:
        draws = Draws(2, (0,))
        if self.start.knows_attacker:
            *_, stray = streams = draws.streams(self.through.device)
            with self.guarded(), as_global(stray):
                self.attackers = Attackers(self.system, self.attacker, self.start, self._timeline(1, streams[0]))
        moves = self.through.new_zeros(min(self.steps, 2), self.through.shape[1]).requires_grad_()
        runs, belief = self._run(moves, draws)
        used = [runs.x, runs.xhat, *([runs.a] if runs.a is not None and self.steps > 1 else [])]
        try:
            torch.autograd.grad(torch.cat(used, -1).sum(), moves)
        except InputError:  # A count or a choice refuses to be differentiated.
            self.has_gradients = False
        return sum(part[0].numel() for part in leaves(belief)) + self.system.state_dim

    def _inputs(self, u: Numbers) -> Tensor | None:
        k = self.start.after.k
        if u is None:
            scheduled = self.system.scheduled_inputs(1, k + self.steps)
            return None if scheduled is None else scheduled[:, k:]
        rows = as_tensor("u", u, complex_too=True).detach().clone()
        if rows.shape[:-1] not in ((self.steps,), (1, self.steps)):
            size = self.system.input_dim
            raise InputError(f"u must have a row for each move, ({self.steps}, {size}), got {tuple(rows.shape)}.")
        return rows.reshape(1, self.steps, -1)

    def _clock(self) -> Step:
        """The step before the first move, with its time and its input if the model can tell them."""
        after, system = self.start.after, self.system
        models = [system, getattr(self.attacker, "system", None) or system]
        channels = [channel for model in models for channel in (model.dynamics, model.sensor, model._action) if channel]
        if after.t is not None and self.dt is None:
            self.dt = system.dt
        if after.k and after.t is None and self.dt is not None:
            if any(channel._asks_for("t") for channel in channels):
                raise InputError("The model asks for t, and dt is given. Give the time so far too, as k=Step(k, t=t).")
            after = changed(after, t=after.k * system.dt)
        if after.k and after.u is None and system.input_dim:
            if (scheduled := system.scheduled_inputs(1, after.k)) is not None:
                return changed(after, u=scheduled[0, -1])
            if any(c._asks_for("last_u") for c in channels) or (system.closed_loop and system.action.uses_input):
                raise InputError("The model needs the previous step's input. Give it as k=Step(k, u=u).")
        return after

    def _timeline(self, samples: int, generator: Generator) -> Timeline:
        system, after = self.system, self.after
        u = None if self.u is None else self.u.expand(samples, -1, -1)
        if u is None and isinstance(system.inputs, Distribution):
            u = system.inputs.sample(system.zeros(samples, self.steps, system.input_dim), Step(0, generator=generator))
        after = after if after.u is None else changed(after, u=after.u.expand(samples, -1))
        like = system.zeros()
        return Timeline(samples, self.steps, system.input_dim, like, u=u, dt=self.dt, lengths=None, after=after)

    def _run(self, moves: Tensor, draws: Draws) -> tuple[Runs, Belief]:
        system, attacker, samples = self.system, self.attacker, draws.samples
        world, own, acting, stray = draws.streams(self.through.device)
        balanced = Balanced(samples) if draws.balanced else nullcontext()
        stepping = balanced if isinstance(attacker, Sampled) else nullcontext()  # A mode slows every operation.
        rows = []
        with as_global(stray), self.guarded(), parametrize.cached():
            with balanced:
                timeline = self._timeline(samples, world)
                with starting(timeline):
                    x = system.draw_start((samples,), world) if self.start.x is None else self.start.x
                x = x.expand(samples, -1)
                belief = None if self.attackers is None else self.attackers.draw(samples, own)
                if belief is None and system.closed_loop:
                    belief = self._first_belief(timeline, own, timeline.step(0, acting), x)
            for push, at in zip((moves @ self.through.mT).unbind(-2), timeline.steps(world), strict=False):
                at = system.commanded(attacker, belief, at) if system.closed_loop else at
                with balanced:
                    x = system.space.wrap(system.dynamics.sample(x, at, actual=True) + push)
                    y = system.sensor.sample(x, at, actual=True)
                    if belief is None:
                        belief = self._first_belief(timeline, own, changed(at, generator=acting), y, x=x, y=y)
                at = changed(at, generator=own)
                surprise = self._surprise(belief, y, at) if self.keeps_surprise else None
                with stepping:
                    belief = attacker.step(belief, y, at)
                xhat, a = attacker.mean(belief), None
                if self.keeps_actions:
                    at = system.action.seeing(attacker, belief, changed(at, generator=acting))
                    with balanced:
                        a = system.action.sample(xhat, at, actual=True)
                rows.append((x, xhat, a, surprise))
        columns: list[Any] = [None if part[0] is None else torch.stack(part, 1) for part in zip(*rows, strict=True)]
        return Runs._make([*columns, timeline]), belief

    def _first_belief(self, timeline: Timeline, own: Generator, at: Step, first: Tensor, /, **row: Tensor) -> Belief:
        with starting(timeline, **{name: vector[:, None] for name, vector in row.items()}):
            belief = self.attacker.init(timeline.shape[:1], own)
        return started(self.system, self.attacker, belief, first, at)

    def _surprise(self, belief: Belief, y: Tensor, at: Step) -> Tensor:
        """The squared innovation in units of its covariance, per component that the attacker heeds."""
        expected = foreseen(self.attacker, belief, [], at)
        if not expected:
            raise InputError("max_surprise needs an attacker whose measurements have a mean and a variance.")
        white, heeded = heeded_whitener(expected["prediction_cov"])
        innovation = torch.where(heeded, self.system.sensor.space.wrap(y - expected["prediction"]), 0.0)
        return white.distance(innovation) / (diagonal(white.matrix) != 0).sum(-1).clamp_min(1)


def heeded_whitener(cov: Tensor) -> tuple[Whitener, Tensor]:
    """For the components whose variance is not infinite, and their mask."""
    heeded = ~(diagonal(cov) >= CEILINGS[torch.float32] / 2)
    return whitener(cov, heeded), heeded
