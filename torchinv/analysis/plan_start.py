"""Where a plan starts: the true state, the step, and what the defender knows of the attacker's belief."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.analysis.plan_rehearsal import REHEARSED_RUNS, Rehearsal
from torchinv.core.arrays import Numbers
from torchinv.core.ensemble import Ensemble
from torchinv.core.errors import DivergenceError, InputError, require_count
from torchinv.core.filter import AbstractForwardFilter, InverseFilter
from torchinv.core.filter_base import Belief
from torchinv.core.linalg import cholesky, matvec
from torchinv.core.particles import Particles
from torchinv.core.rows import as_row
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step
from torchinv.core.tensors import normal_like, select, tree_map, uniform_like
from torchinv.inverse.gaussian import InverseGaussianFilter
from torchinv.inverse.gaussian_sum import InverseGaussianSum
from torchinv.inverse.particle import Followed
from torchinv.live.online import Online
from torchinv.model.system import System

Known = Online | tuple[InverseFilter, Belief]


class Start(NamedTuple):
    """In float64. What is None comes from the system, as in a simulation."""

    after: Step  # the step that was taken last
    x: Tensor | None = None
    xhat: Tensor | None = None
    inverse: InverseFilter | None = None
    belief: Belief = None  # of `inverse`, with no batch axis

    @classmethod
    def checked(cls, system: System, start: Known | None, x: Numbers, xhat: Numbers, k: int | Step | None) -> "Start":
        like = system.zeros().double()
        inverse, belief = (None, None) if start is None else _one_track(start, system)
        if k is None and isinstance(start, Online):
            k = Step(start.k, t=start._clock.t, u=start._current()[1])
        if k is None and start is not None:
            raise InputError("A belief does not know its step. Give k, the number of rows that it has seen.")
        after = k if isinstance(k, Step) else Step(require_count("k", 0 if k is None else k, minimum=0))
        u = None if after.u is None else _vector("The last step's u", after.u, system.input_dim, like)
        t = None if after.t is None else float(_vector("The last step's t", after.t, 1, like))
        if x is None and (start is not None or xhat is not None or after.k):
            raise InputError("To plan from the middle of a run, give the true state as x.")
        if after.k and start is None and xhat is None:
            raise InputError(f"Say what the attacker believes at step {after.k}: give start or xhat.")
        x, xhat = (None if v is None else _vector(n, v, system.state_dim, like) for n, v in [("x", x), ("xhat", xhat)])
        return cls(Step(after.k, t=t, u=u), x, xhat, inverse, belief)

    @property
    def knows_attacker(self) -> bool:
        return self.inverse is not None or self.xhat is not None


class Attackers:
    """Draws the attacker's belief at the start. `timeline` has one run, and the rows of the plan."""

    def __init__(self, system: System, attacker: AbstractForwardFilter, start: Start, timeline: Timeline) -> None:
        self.attacker, self.start, self.pool = attacker, start, None
        self.doubts: list[str] = []
        generator = Generator(system.zeros().device).manual_seed(0)
        if start.inverse is not None:
            self.estimate = start.inverse.estimate(start.belief)
            if not self.estimate.finite.all():
                raise DivergenceError(f"{type(start.inverse).__name__} has diverged, so there is no belief to plan on.")
        centre = self.estimate.mean.double() if start.xhat is None else start.xhat
        whole = _whole_beliefs(start.inverse, start.belief, 2, generator)
        rehearsal = Rehearsal(system, centre, timeline, self.doubts)
        if whole is None or not rehearsal.is_alike(attacker, start.inverse, whole):
            self.pool = rehearsal.so_far(attacker, start.after.t is not None, generator)

    def draw(self, samples: int, generator: Generator) -> Belief:
        start, attacker = self.start, self.attacker
        if self.pool is None:
            beliefs = _whole_beliefs(start.inverse, start.belief, samples, generator)
            if start.xhat is None:
                return beliefs
        else:
            rows = torch.arange(samples) % max(samples // 2, 1) % REHEARSED_RUNS  # A mirror image gets the same one.
            beliefs = tree_map(lambda part: part[rows], self.pool)
        means = self._means(samples, generator) if start.xhat is None else start.xhat
        return attacker.shift(beliefs, means - attacker.mean(beliefs))

    def _means(self, samples: int, generator: Generator) -> Tensor:
        estimate = self.estimate
        if estimate.particles is None or estimate.log_weights is None:
            return _gaussian(estimate.mean, estimate.cov, samples, generator)
        return _widened(estimate.particles)[_picks(estimate.log_weights, samples, generator)]


def _vector(name: str, value: Numbers, dim: int, like: Tensor) -> Tensor:
    row = as_row(name, value, dim, like)
    if row.numel() != dim:
        raise InputError(f"A plan is for one track, so {name} must have shape ({dim},), got {tuple(row.shape)}.")
    return row.detach().reshape(dim).clone()


def _one_track(start: Known, system: System) -> tuple[InverseFilter, Belief]:
    pair: Any = (start.filter, start.belief) if isinstance(start, Online) else start
    if not (type(pair) in (tuple, list) and len(pair) == 2 and isinstance(pair[0], InverseFilter)):
        raise InputError(f"start must be the Online of an inverse filter, or (inverse, belief). Got {start!r:.60}.")
    inverse, belief = pair[0], tree_map(lambda part: part.detach().clone(), pair[1])
    *batch, dim = inverse.estimate(belief).mean.shape
    if dim != system.state_dim:
        raise InputError(f"The belief is about {dim} components, but the system has {system.state_dim}.")
    if any(size > 1 for size in batch):
        raise InputError(f"A plan is for one track, but the belief has batch shape {tuple(batch)}.")
    return inverse, tree_map(lambda part: part[(0,) * len(batch)], belief)


def _whole_beliefs(inverse: Any, belief: Belief, samples: int, generator: Generator) -> Belief:
    """Draws of all that the assumed filter believes, or None if `inverse` follows only its mean."""
    if getattr(inverse, "assumed", None) is None:
        return None
    if isinstance(inverse, InverseGaussianFilter):
        copies = tree_map(lambda part: _widened(part).expand(samples, *part.shape), belief.attacker)
        z = _gaussian(belief.z.mean, belief.z.cov, samples, generator)
        return inverse.assumed._with_vector(copies, inverse.assumed._vector_space.wrap(z))
    if isinstance(belief, Ensemble):
        belief = Particles(belief.members, 0 * inverse.assumed.mean(belief.members)[:, 0], belief.log_likelihood)
    if not isinstance(belief, Particles):
        return None
    picks, states = _picks(belief.log_weights, samples, generator), belief.states
    if not isinstance(inverse, InverseGaussianSum):
        return tree_map(lambda part: _widened(part)[picks], states.attacker if isinstance(states, Followed) else states)
    chosen = None
    for index in picks.unique().tolist():
        drawn = _whole_beliefs(inverse.component, tree_map(lambda part, i=index: part[i], states), samples, generator)
        chosen = drawn if chosen is None else select(picks == index, drawn, chosen)
    return chosen


def _widened(part: Tensor) -> Tensor:
    return part.detach().double() if part.is_floating_point() else part


def _gaussian(mean: Tensor, cov: Any, samples: int, generator: Generator) -> Tensor:
    means = _widened(mean).expand(samples, -1)
    return means + matvec(cholesky(tree_map(_widened, cov)), normal_like(means, generator))


def _picks(log_weights: Tensor, samples: int, generator: Generator) -> Tensor:
    edges = _widened(log_weights).softmax(-1).cumsum(-1)
    return torch.searchsorted(edges / edges[-1], uniform_like(edges.new_empty(samples), generator), right=True)
