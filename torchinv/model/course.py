"""What a simulation is told about the defender's motion: a whole path, or moves on top of the dynamics."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.complex import to_real
from torchinv.core.errors import InputError
from torchinv.core.sequences import FINITE, as_sequences, refuse
from torchinv.core.step import Step
from torchinv.model.system import System


class Course(NamedTuple):
    """At most one of the two, as (runs, steps, n). Until `fitted`, one run can stand for all."""

    path: Tensor | None = None
    pushes: Tensor | None = None

    @classmethod
    def checked(cls, system: System, x: Numbers, moves: Numbers, through: Numbers) -> "Course":
        if x is not None and moves is not None:
            raise InputError("x fixes the whole path, so moves could not change it. Give one of the two.")
        if through is not None and moves is None:
            raise InputError("through says how moves reach the state. Give moves too.")
        if moves is not None:
            return cls(pushes=_states("moves", _pushes(system, _per_run("moves", moves), through), system))
        if x is None:
            return cls()
        path = _states("x", _per_run("x", x), system)
        refuse("x", path.abs() > system.limit, f"exceeds the system's limit of {system.limit:g}")
        return cls(path=path)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """(runs, steps), or None if nothing was given."""
        return next((tuple(part.shape[:2]) for part in self if part is not None), None)

    def fitted(self, runs: int, steps: int) -> "Course":
        if self.shape not in (None, (runs, steps), (1, steps)):
            name = "moves" if self.path is None else "x"
            raise InputError(f"{name} has (runs, steps) = {self.shape}, but the simulation has {runs, steps}.")
        return Course(*(None if part is None else part.expand(runs, -1, -1) for part in self))

    def next_state(self, system: System, x: Tensor, at: Step) -> Tensor:
        # Drawn even where a path replaces it, so that a seed gives the same sensor noise with and without one.
        drawn = system.dynamics.sample(x, at, actual=True)
        if self.path is not None:
            return self.path[:, at.k - 1]
        return drawn if self.pushes is None else system.space.wrap(drawn + self.pushes[:, at.k - 1])


def _per_run(name: str, value: Numbers) -> Tensor:
    rows = as_tensor(name, value, complex_too=True)
    if rows.ndim not in (2, 3) or not rows.numel():
        raise InputError(
            f"{name} must have shape (steps, size) for all runs, or (runs, steps, size), got {tuple(rows.shape)}."
        )
    return rows if rows.ndim == 3 else rows[None]


def _pushes(system: System, moves: Tensor, through: Numbers) -> Tensor:
    if through is None:
        return moves
    matrix = as_tensor("through", through, complex_too=True).to(moves.device)
    is_complex = moves.is_complex() or matrix.is_complex()
    shape = system.state_dim // (1 + is_complex), moves.shape[-1]
    if matrix.shape != shape:
        raise InputError(f"through must have shape (states, size of a move) = {shape}, got {tuple(matrix.shape)}.")
    refuse("through", ~matrix.isfinite(), "must be finite")
    dtype = torch.complex128 if is_complex else torch.float64
    return moves.to(dtype) @ matrix.to(dtype).mT


def _states(name: str, rows: Tensor, system: System) -> Tensor:
    rows = (to_real(rows) if rows.is_complex() else rows).to(system.zeros())
    if name == "moves" and rows.shape[-1] != system.state_dim:
        raise InputError(f"A move has {rows.shape[-1]} components and the state {system.state_dim}, so give through.")
    rows = as_sequences(name, rows, system.state_dim, system.zeros())
    refuse(name, ~rows.isfinite(), FINITE)
    return rows
