"""What a plan minimises and what limits it, as ordinary functions of the moves on one fixed set of draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.analysis.plan_modes import Promoting
from torchinv.analysis.plan_rollout import Draws, Runs, Score, World
from torchinv.core.errors import DivergenceError, InputError
from torchinv.core.tensors import as_global

Cost = Callable[[Tensor, Tensor], Tensor]

MAX_LOST = 0.1  # the share of diverged samples that can be left out
JACOBIAN_ROWS = 32  # that one backward pass takes


def checked_cost(cost: Cost, runs: Runs) -> Tensor:
    with Promoting():
        try:
            costs = cost(runs.x, runs.xhat)
        except RuntimeError as error:
            if "numpy" not in str(error):
                raise
            raise InputError("The cost uses NumPy, so it has no gradient. Write it in torch.") from error
    if not isinstance(costs, Tensor) or costs.shape != runs.x.shape[:1] or costs.is_complex():
        got = f"{costs.dtype} of shape {tuple(costs.shape)}" if isinstance(costs, Tensor) else type(costs).__name__
        raise InputError(
            f"The cost must map x and xhat, each (samples, steps, n) = {tuple(runs.x.shape)}, to a real tensor of "
            f"shape (samples,), but it returned {got}. Sum over the steps and the components, as in .sum((1, 2))."
        )
    return costs


def require_gradient(cost: Cost, runs: Runs) -> None:
    """A cost that varies in steps has a gradient of zero, and would look as if no move could lower it."""
    given = [part.detach().clone().requires_grad_() for part in (runs.x, runs.xhat)]
    with as_global(torch.Generator(runs.x.device)):
        costs = checked_cost(cost, runs._replace(x=given[0].clone(), xhat=given[1].clone()))
    if costs.requires_grad:
        slopes = torch.autograd.grad(costs.sum(), given, materialize_grads=True)
        if any(slope.any() for slope in slopes) or (costs == costs[0]).all():
            return
    raise InputError(
        "The cost has no gradient in x or xhat. Write it in torch, without detach() or item(), and put a smooth "
        "function such as sigmoid in place of a comparison or a rounding."
    )


@dataclass(frozen=True)
class Problem:
    """`max_move` is a radius, or (p,) bounds on the components."""

    world: World
    score: Score
    effort: float
    max_move: float | Tensor | None
    max_surprise: float | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.world.steps, self.world.through.shape[1]

    def play(self, moves: Tensor, draws: Draws) -> tuple[Runs, Tensor]:
        """The runs, and the cost of each, which is NaN for one that has diverged."""
        runs = self.world.run(moves, draws)
        with as_global(draws._replace(seed=(*draws.seed, 1)).streams(moves.device)[0]):
            costs = self.score(runs)
        is_sound = runs.x.isfinite().all((1, 2)) & runs.xhat.isfinite().all((1, 2)) & costs.isfinite()
        return runs, torch.where(is_sound, costs, torch.nan)

    def spent(self, moves: Tensor) -> float:
        return self.effort * float(moves.square().sum())

    def allowed(self, moves: Tensor) -> Tensor:
        """The nearest moves within `max_move`."""
        if isinstance(self.max_move, float):
            return moves * (self.max_move / moves.norm(dim=-1, keepdim=True)).clamp_max(1)
        return moves if self.max_move is None else moves.clamp(-self.max_move, self.max_move)


class Reading(NamedTuple):
    moves: Tensor  # (samples, steps, p), from which the rest can be differentiated
    costs: Tensor  # (samples,)
    surprise: Tensor | None  # (samples, steps)

    def slopes(self, of_surprise: bool = False) -> Tensor:
        """Each sample's own gradient, of its cost or of its mean surprise."""
        values = self.surprise.mean(1) if of_surprise and self.surprise is not None else self.costs
        if not values.requires_grad:
            return torch.zeros_like(self.moves)
        return torch.autograd.grad(values.nansum(), self.moves, retain_graph=True, materialize_grads=True)[0]


class Landscape:
    """The objective, less its value without moves. Samples that diverge at `anchor` are left out everywhere.

    `ceiling` (steps,) is the surprise at the anchor according to many other draws. It corrects that of these few.
    """

    def __init__(self, problem: Problem, draws: Draws, anchor: Tensor, ceiling: Tensor | None) -> None:
        self.problem, self.draws, self.has_failed = problem, draws, False
        self._last: tuple[Tensor, Reading | None] | None = None
        here = self._read(anchor, with_graph=True)
        with torch.no_grad():
            self.idle = problem.play(0 * anchor, draws)[1] if anchor.any() else here.costs.detach()
        self.kept = here.costs.isfinite() & self.idle.isfinite()
        require_few_lost(self.kept)
        self._last = anchor.clone(), here
        self.rounding = problem.world.rounding * float(self.idle[self.kept].abs().mean())
        self.limit, self.offset = problem.max_surprise or math.inf, anchor.new_zeros(0)
        if ceiling is not None and here.surprise is not None:
            self.offset = ceiling - here.surprise.detach()[self.kept].mean(0)

    def read(self, moves: Tensor, with_graph: bool = False) -> Reading | None:
        """None if the model refuses these moves."""
        if self._last is None or not torch.equal(self._last[0], moves) or (with_graph and not self._has_graph()):
            self._last = None  # frees the old graph
            try:
                self._last = moves.clone(), self._read(moves, with_graph)
            except (InputError, torch.linalg.LinAlgError):
                self._last = moves.clone(), None
        return self._last[1]

    def measure(self, moves: Tensor, with_graph: bool = False) -> Tensor:
        """The objective, followed by each step's surprise as a share of its limit, less 1. Infinite on failure."""
        problem, reading = self.problem, self.read(moves, with_graph)
        found = moves.new_full((1 + len(self.offset),), math.inf)
        if reading is not None:
            found[0] = (reading.costs.detach() - self.idle)[self.kept].double().mean() + problem.spent(moves)
            if reading.surprise is not None:
                found[1:] = (reading.surprise.detach()[self.kept].mean(0) + self.offset) / self.limit - 1
        self.has_failed |= not found.isfinite().all()
        return found if found.isfinite().all() else torch.full_like(found, math.inf)

    def gradient(self, moves: Tensor) -> Tensor:
        """Of the objective, (steps, p)."""
        reading = self.read(moves, with_graph=True)
        return 2 * self.problem.effort * moves + (0 if reading is None else reading.slopes()[self.kept].mean(0))

    def surprise_gradients(self, moves: Tensor) -> Tensor:
        """Of the rest of `measure`, (steps, steps, p)."""
        reading = self.read(moves, with_graph=True)
        if reading is None or reading.surprise is None or not reading.surprise.requires_grad:
            return moves.new_zeros(len(moves), *moves.shape)
        shares = reading.surprise[self.kept].mean(0) / self.limit

        def rows(weights: Tensor, **options: Any) -> Tensor:
            (slopes,) = torch.autograd.grad(shares, reading.moves, weights, retain_graph=True, **options)
            return slopes[..., self.kept, :, :].sum(-3)

        identity = torch.eye(len(moves)).to(shares)
        try:
            return torch.cat([rows(part, is_grads_batched=True) for part in identity.split(JACOBIAN_ROWS)])
        except RuntimeError:  # vmap cannot follow every backward pass
            return torch.stack([rows(row) for row in identity])

    def differences(self, moves: Tensor, steps: Tensor) -> Tensor:
        """The slopes of all of `measure` by central differences, (1 or 1 + steps, steps, p)."""
        nudges = torch.diag(steps.expand_as(moves).flatten()).view(-1, *moves.shape)
        columns = [(self.measure(moves + nudge) - self.measure(moves - nudge)) / (2 * nudge.sum()) for nudge in nudges]
        return torch.stack(columns, -1).unflatten(-1, moves.shape).nan_to_num(0.0, 0.0, 0.0)

    def _has_graph(self) -> bool:
        return self._last is not None and (self._last[1] is None or self._last[1].moves.requires_grad)

    def _read(self, moves: Tensor, with_graph: bool) -> Reading:
        with_graph = with_graph and self.problem.world.has_gradients
        each = moves.detach().expand(self.draws.samples, *self.problem.shape).clone().requires_grad_(with_graph)
        with torch.set_grad_enabled(with_graph):
            runs, costs = self.problem.play(each, self.draws)
        return Reading(each, costs, runs.surprise)


def require_few_lost(kept: Tensor) -> None:
    if (lost := int((~kept).sum())) > MAX_LOST * len(kept):
        raise DivergenceError(
            f"In {lost} of {len(kept)} samples, the state, the attacker's estimate or the cost is not finite. Check "
            "the cost for logarithms and roots of negative numbers, or plan fewer steps."
        )
