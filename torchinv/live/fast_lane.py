"""The compiled steps of one live track, and when each may be used."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchinv.core.arrays import Numbers
from torchinv.core.filter_base import Filter
from torchinv.core.precision import is_widened
from torchinv.core.rows import as_row
from torchinv.live import flat, stepping
from torchinv.live.clock import Clock, own_step
from torchinv.live.compiled import OUTDATED, SOUND, CompiledStep
from torchinv.live.flat import Carried, Row
from torchinv.live.watch import Watch

Kind = tuple[bool, bool, bool]  # whether the row has no time, whether it has no u, and whether the belief is widened

WIDENED_STEPS = 16  # in a row, before they get a compiled step too. A wide prior needs only a few.
SLOW_STEPS = 100  # in a row, before a warning
MAX_HASTY_CHANGES = 4  # of the model, each within `SLOW_STEPS` of the last


class FastLane:
    """Any row that it declines is taken uncompiled, and `follow` then brings it up to date."""

    def __init__(self, filter: Filter, folder: Path) -> None:
        self._filter, self._folder, self._dims = filter, folder, list(filter._data_dims().items())
        self._steps: dict[Kind, CompiledStep] = {}
        self._watch: Watch | None = None
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy finds its steps in the cache."""
        return FastLane, (self._filter, self._folder)

    def reset(self) -> None:
        self._tensors: list[Tensor] | None = None  # the flat belief, if `_like` shows its form
        self._like: Any = None
        self._form: Any = None
        self._is_widened = False
        self._slow_steps = self._widened_steps = self._steps_since_change = self._hasty_changes = 0

    @property
    def carried(self) -> Carried:
        assert self._tensors is not None
        return flat.unflatten(self._like, self._tensors)

    def attempt(
        self, data: Sequence[Numbers], clock: Clock, u: Numbers, generator: Generator | None
    ) -> tuple[CompiledStep, list[Tensor], np.ndarray] | None:
        """The step that served, the next flat belief for `accept`, and the report."""
        self._steps_since_change += 1
        if self._watch is not None and self._watch.has_changed():
            self._forget()
        step = self._steps.get((clock.dt is None, u is None, self._is_widened))
        if step is None or self._tensors is None or step.form is not self._form:
            return None
        row: list[Any] = [clock.k] if clock.dt is None else [clock.k, clock.dt, clock.t]
        for index, (name, dim) in enumerate(self._dims):
            row += _numbers(name, data[index], dim, name != "x")
        if u is not None:
            row += _numbers("u", u, self._filter.input_dim, False)
        tensors, report = step(self._tensors, row, generator)
        if (status := report.item(0)) == SOUND:
            return step, tensors, report
        if status == OUTDATED:
            self._forget()
        return None

    def accept(self, tensors: list[Tensor]) -> None:
        self._tensors, self._slow_steps = tensors, 0

    def follow(self, carried: Carried, data: Sequence[Tensor], clock: Clock, has_u: bool, is_lost: bool) -> None:
        """Go on from an uncompiled step, and compile one for rows of its kind if there is none."""
        wide = is_widened(carried.belief)
        kind, widened_steps = (clock.dt is None, not has_u, wide), (self._widened_steps + 1) * wide
        is_due = not wide or (widened_steps >= WIDENED_STEPS and self._filter._checks_own_cov)
        if self._watch is not None and self._watch.has_changed():  # by the step itself, or by another thread
            self._steps, self._watch = {}, None
        with flat.refusing(self._filter, "compiled"):
            form = flat.form(carried)
            is_new = kind not in self._steps or self._steps[kind].form != form
            is_new = is_new and is_due and not is_lost and self._hasty_changes <= MAX_HASTY_CHANGES
            if is_new:
                row = self._next_row(data, clock, carried.last_u if has_u else None)
                before = Watch(self._filter, [])
                self._steps[kind] = CompiledStep(self._filter, carried, row, self._folder)
                if before.has_changed():  # Compiling takes long enough for that. A second recording is quick.
                    self._steps = {kind: CompiledStep(self._filter, carried, row, self._folder)}
        if is_new:
            self._watch = Watch(self._filter, [tensor for step in self._steps.values() for tensor in step.holds])
        if self._slow_steps == SLOW_STEPS and not is_lost:
            warnings.warn(
                f"The last {SLOW_STEPS} steps ran uncompiled. They are right, but slow. The usual causes are a model "
                "that needs float64, long gaps in continuous time, NaN in u, and a branch in Python.",
                RuntimeWarning,
                stacklevel=2,
            )
        if kind in self._steps and self._steps[kind].form == form:
            form = self._steps[kind].form  # so that `attempt` need not compare them
        self._tensors, self._like, self._form, self._is_widened = flat.flatten(carried), carried, form, wide
        self._slow_steps, self._widened_steps = self._slow_steps + 1, widened_steps

    def _forget(self) -> None:
        self._steps, self._watch = {}, None
        self._hasty_changes = self._hasty_changes + 1 if self._steps_since_change < SLOW_STEPS else 1
        self._steps_since_change = 0
        if self._hasty_changes > MAX_HASTY_CHANGES:
            warnings.warn(
                "The model's Python objects keep changing, so this track goes on uncompiled. Pass what varies as u, "
                "or keep it in a tensor and change that in place.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _next_row(self, data: Sequence[Tensor], clock: Clock, u: Tensor | None) -> Row:
        """A row to record, in the order in which `attempt` lists the numbers."""
        times: dict[str, float] = {"k": clock.k + 1}
        if clock.t is not None:
            dt = clock.dt or own_step(self._filter)
            times |= {"dt": dt, "t": clock.t + dt}
        row = {name: torch.tensor(value, dtype=torch.float64) for name, value in times.items()}
        return row | dict(zip(dict(self._dims), data, strict=True)) | ({} if u is None else {"u": u})


def _numbers(name: str, value: Numbers, dim: int, may_be_missing: bool) -> list[float]:
    """The usual forms go straight through. The compiled step finds any value that is not allowed."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind == "f" and value.shape == (dim,):
        return value.tolist()
    if kind is Tensor and value.is_floating_point() and value.shape == (dim,):
        return value.tolist()
    if value is None:
        return [math.nan] * dim
    if isinstance(value, float) and dim == 1:
        return [value]
    if kind in (list, tuple) and len(value) == dim and all(isinstance(item, float) for item in value):
        return list(value)
    like = torch.zeros((), dtype=torch.float64)
    return as_row(name, stepping.one_vector(name, value, dim), dim, like, may_be_missing, name == "u").tolist()
