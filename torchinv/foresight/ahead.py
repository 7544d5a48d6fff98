"""The rows that follow each run's last one: their checks, and their steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.errors import InputError, require_count
from torchinv.core.prediction import Future
from torchinv.core.sequences import FINITE, NOT_NEGATIVE, Timeline, as_sequences, refuse
from torchinv.core.step import Step
from torchinv.core.tensors import take
from torchinv.foresight.predicting import unseen

JITTER = 1e-6  # the relative difference between step lengths that is only rounding


class Turn(NamedTuple):
    """A step number, and the runs that have a future row with it."""

    at: Step
    known: list[Tensor]  # [] or [x]
    row: Tensor  # (runs,), which of its future rows that is for each run
    active: Tensor  # (runs,)


class Ahead:
    """A step has one k for all runs, so runs of different lengths take their future rows at different turns."""

    def __init__(self, module: Any, past: Timeline, future: Future) -> None:
        like, runs = module.zeros(), past.shape[0]
        x = [] if future.steps is not None else [_known("future_x", future.x, module.space.dim, runs, None, like)]
        self.steps = x[0].shape[1] if x else require_count("steps", future.steps)
        self.lengths = torch.full((runs,), past.shape[1], device=like.device) if past.lengths is None else past.lengths
        u, dt = self._inputs(module, past, future.u), self._gaps(past, future.dt)
        sequences, rows = module._checked_data([*x, unseen(module, runs, self.steps)], u, dt, None, after=Step(1))
        self.known, self.u, self.dt, self.t, self.last_u = sequences[:-1], rows.u, rows.dt, rows.t, None
        if self.t is not None:
            usual = getattr(getattr(module, "system", None), "dt", 1.0)
            self.t = self.t + (usual * self.lengths.double() if past.t is None else past.last(past.t)).unsqueeze(-1)
        if self.u is not None and past.u is not None:
            self.last_u = torch.cat([past.last(past.u).unsqueeze(1), self.u[:, :-1]], 1)

    def turns(self, generator: Generator | None) -> Iterator[Turn]:
        for k in sorted({length + 1 + row for length in set(self.lengths.tolist()) for row in range(self.steps)}):
            row = k - 1 - self.lengths
            index = row.clamp(0, self.steps - 1).unsqueeze(-1)
            columns = self.dt, self.t, self.u, self.last_u, *self.known
            dt, t, u, last_u, *known = (None if part is None else take(part, index)[:, 0] for part in columns)
            still = dt == 0 if dt is not None and (dt == 0).any() else None
            at = Step(k, dt, t, u, generator, last_u, checked=True, still=still)
            yield Turn(at, [part for part in known if part is not None], row, row == index[:, 0])

    def _inputs(self, module: Any, past: Timeline, given: Numbers) -> Tensor | None:
        runs, steps = past.shape
        if not module.input_dim:
            if given is not None:
                raise InputError("future_u was given, but the model has no known inputs. Build it with input_dim.")
            return None
        if given is not None:
            return _known("future_u", given, module.input_dim, runs, self.steps, module.zeros())
        usual: Tensor | None = module._default_inputs(runs, steps + self.steps)
        is_scheduled = usual is not None and usual.any()  # A filter that needs no inputs has zeros.
        if usual is None or (is_scheduled and past.u is not None and not past.held(usual[:, :steps]).allclose(past.u)):
            shape = runs, self.steps, module.input_dim
            raise InputError(f"The model has known inputs: pass those to come as future_u, with shape {shape}.")
        return take(usual, self.lengths.unsqueeze(-1) + torch.arange(self.steps, device=usual.device))

    def _gaps(self, past: Timeline, given: Numbers) -> Tensor | None:
        shape = past.shape[0], self.steps
        if given is not None:
            dt = as_tensor("future_dt", given)
            if dt.shape not in ((), shape[1:], shape):
                raise InputError(
                    f"future_dt must be a number, or have shape {shape[1:]} or {shape}, got {tuple(dt.shape)}."
                )
            refuse("future_dt", ~dt.isfinite(), FINITE)
            refuse("future_dt", dt < 0, NOT_NEGATIVE)
            return dt
        if past.dt is None:
            return None
        last = past.last(past.dt).unsqueeze(-1)
        if ((past.dt[:, 1:] - last).abs() > JITTER * last).any():  # A log cannot know the time before its first row.
            raise InputError("The step lengths in dt vary, so pass those to come as future_dt.")
        if not last.all():
            raise InputError("The last step length in dt is zero, so pass those to come as future_dt.")
        return last.expand(shape)


def _known(name: str, value: Numbers, dim: int, runs: int, steps: int | None, like: Tensor) -> Tensor:
    """Given for each run, or as (steps, dim) for all."""
    shape = as_tensor(name, value, complex_too=True).shape
    if len(shape) == 2:
        value = (value if isinstance(value, Tensor) else as_tensor(name, value, complex_too=True).numpy())[None]
    rows = as_sequences(name, value, dim, like)
    if len(rows) not in (1, runs) or steps not in (None, rows.shape[1]):
        raise InputError(f"{name} must have shape ({runs}, {steps or 'steps'}, {dim}), got {tuple(shape)}.")
    refuse(name, ~rows.isfinite(), FINITE)
    return rows.expand(runs, -1, -1)
