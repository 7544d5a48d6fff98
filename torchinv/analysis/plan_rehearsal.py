"""Makes up the part of the attacker's belief that the start of a plan does not give, such as its covariance."""

import math
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.core.filter import AbstractForwardFilter
from torchinv.core.filter_base import Belief
from torchinv.core.outlook import not_using, starting
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step
from torchinv.core.tensors import leaves
from torchinv.model.system import System

REHEARSED_RUNS, REHEARSED_STEPS, COMPARED_STEPS = 64, 200, 3
TOLERANCE = 1e-3


class Rehearsal(NamedTuple):
    """An attacker watches a target that stays at `xhat`. `plan` has one run, and the rows that are to come."""

    system: System
    xhat: Tensor
    plan: Timeline
    doubts: list[str]  # for the user, and added to here

    def so_far(self, attacker: AbstractForwardFilter, is_timed: bool, generator: Generator) -> Belief:
        """Beliefs with the attacker's spread at the start of the plan, whose time the user gave if it `is_timed`."""
        k, planned = self.plan.after.k, self.plan.dt
        is_odd = planned is not None and not math.isclose(float(planned.mean()), self.system.dt, rel_tol=TOLERANCE)
        if k and is_odd and not is_timed:
            self.doubts.append(
                f"The {k} steps so far are taken to have the model's own length, {self.system.dt:g}, unlike the "
                "planned ones. Give the time so far too, as in k=Step(k, t=t)."
            )
        return self._watched(attacker, min(k, REHEARSED_STEPS), generator)

    def is_alike(self, attacker: AbstractForwardFilter, inverse: Any, beliefs: Belief) -> bool:
        """Whether `beliefs`, of the filter that `inverse` assumes, can serve as the attacker's."""

        def trial(module: AbstractForwardFilter) -> Belief:
            return self._watched(module, COMPARED_STEPS, Generator(self.xhat.device).manual_seed(0))

        if _layout(beliefs) != _layout(self._watched(attacker, 0, Generator(self.xhat.device))):
            return False
        assumed = deepcopy(inverse.assumed).double()
        own, other = (module.estimate(trial(module)) for module in (attacker, assumed))
        gaps = attacker.space.wrap(own.mean - other.mean).abs() + (own.std - other.std).abs()
        if not (gaps > TOLERANCE * own.std + torch.finfo(torch.float32).eps * own.mean.abs()).any():
            return True
        self.doubts.append(
            f"The {type(inverse).__name__} in start assumes a filter that acts unlike the attacker, so only its "
            "estimate of xhat is used, and that may be off. Build it with assumed=attacker."
        )
        return False

    @torch.no_grad()
    def _watched(self, attacker: AbstractForwardFilter, count: int, generator: Generator) -> Belief:
        """After `count` steps, each as long as the mean one so far."""
        system, now, runs, rows = self.system, self.plan.after, REHEARSED_RUNS, max(count, 1)
        xhat, k = self.xhat.detach().expand(runs, -1), max(now.k, count)
        u = None if self.plan.u is None else self.plan.u[:, :1].expand(runs, rows, -1)
        dt = float(now.t) / now.k if now.k and now.t is not None and now.t >= 0 else None
        after = Step(k - count, t=None if dt is None else (k - count) * dt)
        past = Timeline(runs, rows, system.input_dim, xhat, u=u, dt=dt, lengths=None, after=after)
        with starting(past, x=xhat[:, None]), not_using("mean"):
            belief = attacker.init((runs,), generator)
        for row in range(count):
            belief, at = attacker.shift(belief, xhat - attacker.mean(belief)), past.step(row, generator)
            at = system.commanded(attacker, belief, at) if system.closed_loop else at
            y = system.sensor.sample(system.dynamics.sample(xhat, at), at, actual=True)
            belief = attacker.step(belief, y, at)
        return belief


def _layout(beliefs: Belief) -> tuple[type, list[torch.Size]]:
    return type(beliefs), [part.shape[1:2] for part in leaves(beliefs)]
