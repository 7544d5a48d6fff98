"""A recurrent summary of all that the defender has seen, shared by the particles of a run."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchinv.core.errors import InputError
from torchinv.core.limits import require_dim, require_states
from torchinv.core.module import Module, as_tensor
from torchinv.core.sequences import Timeline
from torchinv.core.shortcuts import surely
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import pad_dims, repeat_for, tree_map
from torchinv.learned.networks import squashed
from torchinv.learned.recurrence import over_rows
from torchinv.learned.scaling import Decorrelator, Standardiser
from torchinv.model.trajectories import Trajectories

ZERO_GAP = 0.01  # the share of the typical step that a repeated time stamp counts as, since the network sees its log


class Row(NamedTuple):
    """What the memory keeps of one row."""

    x: Tensor  # (*batch, n)
    u: Tensor  # (*batch, input_dim)
    action: Tensor  # (*batch, p), scaled: the last value observed of each component
    action_change: Tensor  # (*batch, p), since the row before
    observed: Tensor  # (*batch, p), one for the components of the action that this row had
    started: Tensor  # (*batch, 1), zero at step 0 and one after it


class Recollection(NamedTuple):
    hidden: Tensor  # (*batch, memory_dim)
    row: Row


class Memory(Module):
    """A GRU over x, its change, u, the step length and the actions.

    The attacker's filter has a state of its own, such as a covariance, that xhat does not show. This memory
    and the particles' latent coordinates stand in for it.

    Args:
        actions: A filter's memory sees the "past" ones or "none", so that each enters its step once, through the
            observation model. The GRU baseline's sees the "current" one.
        changes: Also see the changes of u and of the action.
        memory_dim: None leaves out the GRU, for parts that have memories of their own. The context is then only
            the scaled inputs.
    """

    dt: Tensor  # the typical step length in training, or zero if the data had none
    uneven: Tensor  # one if the step length varied in training; otherwise its effect is unknown, and ignored

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        input_dim: int,
        memory_dim: int | None,
        angles: Iterable[int],
        action_angles: Iterable[int],
        actions: Literal["past", "current", "none"],
        changes: bool,
    ) -> None:
        super().__init__()
        space = Space(require_states("state_dim", state_dim), angles)
        action_space = Space(require_dim("action_dim", action_dim), action_angles)
        input_dim = require_dim("input_dim", input_dim, 0)
        self.size = 0 if memory_dim is None else require_dim("memory_dim", memory_dim)
        self.actions = actions
        # The weights of earlier releases fix the inputs of a GRU over past actions.
        self.marks_gaps = actions == "current" or (actions == "past" and memory_dim is None)
        self.x = Standardiser("x", space)
        self.change = Standardiser("x", Space(space.dim))
        self.action = Standardiser("a", action_space)
        self.u = Standardiser("u", Space(input_dim))
        self.register_buffer("dt", torch.zeros(()))
        self.register_buffer("uneven", torch.zeros(()))
        others = input_dim + (0 if actions == "none" else action_space.dim)
        self.other_changes = Standardiser("u and a", Space(others)) if changes else None
        signals = 2 * space.dim + others * (2 if changes else 1)
        self.decorrelate = Decorrelator(signals)
        features = signals + 2 + action_space.dim * self.marks_gaps
        self.cell = nn.GRUCell(features, self.size) if self.size else None
        self.context_dim = features + self.size

    def fit(self, data: Trajectories) -> None:
        active, paired = data.active, pad(data.active[:, 1:], (1, 0))
        if not paired.any():
            raise InputError("Training needs runs of at least two rows.")
        u = data.x[..., :0] if data.u is None else data.u
        self.x.fit(data.x[active])
        self.action.fit(data.a[active])
        self.u.fit(u[active])
        gaps = self.zeros(0) if data.dt is None else data.dt[active]
        self.dt.fill_(gaps[gaps > 0].median() if gaps.any() else 0.0)
        self.uneven.fill_(bool(gaps.any() and gaps.max() > 1.05 * gaps.min()))
        sides = self._rows(self.init((len(data),)).row, data.x, data.a, u)
        before, now = (tree_map(lambda part: part[paired], side) for side in sides)
        self.change.fit(self.x.space.wrap(now.x - before.x))
        if self.other_changes is not None:
            self.other_changes.fit(self._other_changes(before, now))
        self.decorrelate.fit(self._signals(before, now))

    def init(self, batch: tuple[int, ...]) -> Recollection:
        sizes = (self.x.space.dim, self.u.space.dim, *(self.action.space.dim,) * 3, 1)
        return Recollection(self.zeros(*batch, self.size), Row(*(self.zeros(*batch, n) for n in sizes)))

    def forward(self, past: Recollection, x: Tensor, a: Tensor, at: Step) -> tuple[Recollection, Tensor]:
        """The memory after this step, and the context (*batch, context_dim) for this step's networks."""
        u = x[..., :0] if at.u is None else repeat_for(at.u.to(x), x)
        if u.shape[-1] != self.u.space.dim:
            raise InputError(f"The filter expects u with {self.u.space.dim} components, got {u.shape[-1]}.")
        scaled, observed = self.action.skipping_nan(a)
        action = torch.where(observed, scaled, past.row.action)
        change = (action - past.row.action) * past.row.started
        row = Row(x, u, action, change, observed.to(x), torch.ones_like(past.row.started))
        features = self._features(past.row, row, at.dt)
        if self.cell is None:
            return Recollection(past.hidden, row), features
        hidden = self.cell(features.reshape(-1, features.shape[-1]), past.hidden.reshape(-1, self.size))
        hidden = hidden.view_as(past.hidden)
        return Recollection(hidden, row), torch.cat([features, hidden], -1)

    def sweep(
        self, past: Recollection, x: Tensor, a: Tensor, timeline: Timeline, truncate: int | None
    ) -> tuple[Recollection, Tensor]:
        """`forward` for all rows (runs, steps) at once, which is several times faster."""
        before, rows = self._rows(past.row, x, a, x[..., :0] if timeline.u is None else timeline.u)
        features = self._features(before, rows, timeline.dt)
        if self.cell is None:
            return Recollection(x[..., :0], rows), features
        hidden = over_rows(self.cell, features, past.hidden, truncate)
        return Recollection(hidden, rows), torch.cat([features, hidden], -1)

    def _rows(self, past: Row, x: Tensor, a: Tensor, u: Tensor) -> tuple[Row, Row]:
        """For each row of the sequences, the one before it and itself."""
        scaled, observed = self.action.skipping_nan(a)
        last_seen = (torch.arange(1, a.shape[1] + 1, device=a.device).unsqueeze(-1) * observed).cummax(1).values
        action = torch.cat([past.action.unsqueeze(1), scaled], 1).gather(1, last_seen)
        started = torch.ones_like(x[..., :1])
        change = (action - delayed(past.action, action)) * delayed(past.started, started)
        rows = Row(x, u, action, change, observed.to(x), started)
        return tree_map(delayed, past, rows), rows

    def _features(self, before: Row, now: Row, dt: Tensor | float | None) -> Tensor:
        pace = torch.zeros_like(now.started)
        if dt is not None and not surely(is_even := self.uneven == 0):
            ratio = as_tensor("dt", dt).to(pace) / torch.where(is_even, 1.0, self.dt)
            pace = pace + pad_dims(torch.where(ratio > 0, ratio, ZERO_GAP).log(), pace.ndim) * ~is_even
        # asinh is linear near zero, and tames the jumps that real logs have.
        squash = squashed if self.cell is None else torch.asinh
        features = [squash(self.decorrelate(self._signals(before, now))), pace, 1 - before.started]
        if self.marks_gaps:
            features.append(1 - (now if self.actions == "current" else before).observed)
        return torch.cat(features, -1)

    def _signals(self, before: Row, now: Row) -> Tensor:
        change = self.change(self.x.space.wrap(now.x - before.x)) * before.started
        signals = [self.x(now.x), change, self._seen_action(before, now)[0], self.u(now.u)]
        if self.other_changes is not None:
            signals.append(self.other_changes(self._other_changes(before, now)) * before.started)
        return torch.cat(signals, -1)

    def _other_changes(self, before: Row, now: Row) -> Tensor:
        return torch.cat([self._seen_action(before, now)[1], now.u - before.u], -1)

    def _seen_action(self, before: Row, now: Row) -> tuple[Tensor, Tensor]:
        row, size = now if self.actions == "current" else before, 0 if self.actions == "none" else None
        return row.action[..., :size], row.action_change[..., :size]


def delayed(first: Tensor, sequence: Tensor) -> Tensor:
    """Each row of `sequence` (runs, steps, dim) replaced by the one before it, and the first by `first`."""
    return torch.cat([first.unsqueeze(1), sequence[:, :-1]], 1)
