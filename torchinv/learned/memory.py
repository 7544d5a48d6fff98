"""A recurrent summary of all that the defender has seen, shared by the particles of a run."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.module import Module, as_tensor
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.learned.scaling import Decorrelator, Standardiser
from torchinv.systems.trajectories import Trajectories


class Recollection(NamedTuple):
    hidden: Tensor  # (*batch, memory_dim)
    x: Tensor  # (*batch, n), the last true state
    action: Tensor  # (*batch, p), scaled: the last value observed of each component
    started: Tensor  # (*batch, 1), zero at step 0 and one after it


class Memory(Module):
    """A GRU over x, its change, u, the step length and the previous action.

    The attacker's filter has a state of its own, such as a covariance, that xhat does not show. This memory
    and the particles' latent coordinates stand in for it. The memory never sees the current action, which
    therefore enters each step once, through the observation model.
    """

    dt: Tensor  # the typical step length in training, or zero if the data had none
    uneven: Tensor  # one if the step length varied in training; otherwise its effect is unknown, and ignored

    def __init__(self, space: Space, action_space: Space, input_dim: int, memory_dim: int) -> None:
        super().__init__()
        self.x = Standardiser("x", space)
        self.change = Standardiser("x", Space(space.dim))
        self.action = Standardiser("a", action_space)
        self.u = Standardiser("u", Space(input_dim))
        self.register_buffer("dt", torch.zeros(()))
        self.register_buffer("uneven", torch.zeros(()))
        signals = 2 * space.dim + action_space.dim + input_dim
        self.decorrelate = Decorrelator(signals)
        self.cell = nn.GRUCell(signals + 2, memory_dim)
        self.context_dim = signals + 2 + memory_dim

    def fit(self, data: Trajectories) -> None:
        # Each row is paired with the one before it, as in `forward`.
        active, paired = data.active, data.active[:, 1:]
        if not paired.any():
            raise InputError("Training needs runs of at least two rows.")
        u = data.x[..., :0] if data.u is None else data.u
        self.x.fit(data.x[active])
        self.change.fit(self.x.space.wrap(data.x.diff(dim=1))[paired])
        self.action.fit(data.a[active])
        self.u.fit(u[active])
        self.dt.fill_(0.0 if data.dt is None else data.dt[active].median())
        self.uneven.fill_(data.dt is not None and bool(data.dt[active].max() > 1.05 * data.dt[active].min()))
        action = self.action(data.a[:, :-1][paired]).nan_to_num()
        rows = self._signals(data.x[:, 1:][paired], data.x[:, :-1][paired], action, u[:, 1:][paired], 1.0)
        self.decorrelate.fit(rows)

    def init(self, batch: tuple[int, ...]) -> Recollection:
        sizes = (self.cell.hidden_size, self.x.space.dim, self.action.space.dim, 1)
        return Recollection(*(self.zeros(*batch, size) for size in sizes))

    def forward(self, past: Recollection, x: Tensor, a: Tensor, at: Step) -> tuple[Recollection, Tensor]:
        """The memory after this step, and the context (*batch, context_dim) for this step's networks."""
        u = x[..., :0] if at.u is None else at.u
        if u.shape[-1] != self.u.space.dim:
            raise InputError(f"The filter expects u with {self.u.space.dim} components, got {u.shape[-1]}.")
        signals = self.decorrelate(self._signals(x, past.x, past.action, u, past.started))
        pace = torch.zeros_like(past.started)
        if at.dt is not None and self.uneven:
            pace = pace + (as_tensor("dt", at.dt).to(x) / self.dt).log().unsqueeze(-1)
        # asinh is linear near zero, and tames the jumps that real logs have.
        features = torch.cat([signals.asinh(), pace, 1 - past.started], -1)
        hidden = self.cell(features.reshape(-1, features.shape[-1]), past.hidden.reshape(-1, self.cell.hidden_size))
        hidden = hidden.view_as(past.hidden)
        residual, observed = self.action.space.residual(a, self.action.mean)
        action = torch.where(observed, residual / self.action.std, past.action)
        return Recollection(hidden, x, action, torch.ones_like(past.started)), torch.cat([features, hidden], -1)

    def _signals(self, x: Tensor, last_x: Tensor, last_action: Tensor, u: Tensor, started: Tensor | float) -> Tensor:
        change = self.change(self.x.space.wrap(x - last_x)) * started
        return torch.cat([self.x(x), change, last_action, self.u(u)], -1)
