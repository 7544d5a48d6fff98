"""How a filter takes in data: the same conversions and checks for whole sequences and for one online step."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchinv.core.arrays import Numbers, is_double
from torchinv.core.errors import AccuracyWarning, DivergenceWarning, InputError
from torchinv.core.module import Module
from torchinv.core.rows import as_row, checked_step
from torchinv.core.sequences import Timeline, are_irregular, as_sequences, too_precise
from torchinv.core.shortcuts import surely_finite
from torchinv.core.step import Step


class Intake(Module, ABC):
    input_dim: int

    def _default_inputs(self, runs: int, steps: int) -> Tensor | None:
        """The inputs to use if a call gives none."""
        return None

    @abstractmethod
    def _data_dims(self) -> dict[str, int]:
        """The name and size of each vector that a step takes. The last one is observed, and may be missing."""

    def _heeded(self, observation: Tensor, at: Step) -> Tensor:
        """`observation` with NaN for the components that the model says to ignore."""
        return observation

    def _blurred(self, data: Sequence[Tensor], at: Step) -> str | None:
        """The name of the vector in `data` (runs, ..., dim) that is too large for its dtype to resolve, if any."""
        return None

    def _fixed_step(self) -> float | None:
        """For a filter that takes no notice of dt: the step length that it is made for, or 0 if it has not said."""
        return None

    def _checked_row(self, belief: Any, *row: Any) -> tuple[Any, ...]:
        """The arguments of an online step after the belief, converted and checked."""
        *given, at = row
        dims, like = self._data_dims(), getattr(belief, "log_likelihood", None)
        if len(given) != len(dims):
            raise InputError(f"A step takes the belief, {', '.join(dims)} and a Step.")
        like = like if isinstance(like, Tensor) else self.zeros()
        observed = list(dims)[-1]
        data = [
            as_row(name, value, dims[name], like, name == observed) for name, value in zip(dims, given, strict=True)
        ]
        at = checked_step(at, data[0].shape[:-1], self.input_dim, like)
        if not is_compiling():
            self._require_resolution(data, given, at)
            usual = None if at.dt is None else self._fixed_step()
            if isinstance(at.dt, Tensor) and usual is not None and are_irregular(at.dt, usual or 1.0):
                self._report_gaps()
        return *data[:-1], self._heeded(data[-1], at), at

    def _checked_result(self, before: Any, after: Any, at: Step) -> Any:
        """The result of an online step, with a warning if it is the first to lose a run."""
        if not is_compiling() and _has_lost_runs(after) and not _has_lost_runs(before):
            warnings.warn(f"{type(self).__name__} diverged at step {at.k}.", DivergenceWarning, stacklevel=4)
        return after

    def _checked_data(
        self, given: Sequence[Numbers], u: Numbers, dt: Numbers, lengths: Numbers, after: Step | None = None
    ) -> tuple[list[Tensor], Timeline]:
        """Whole sequences of the vectors that a step takes, converted and checked."""
        dims, like = self._data_dims(), self.zeros()
        data = {name: as_sequences(name, value, dims[name], like) for name, value in zip(dims, given, strict=True)}
        runs, steps, _ = next(iter(data.values())).shape
        u = self._default_inputs(runs, steps) if u is None else u
        timeline = Timeline(runs, steps, self.input_dim, like, u=u, dt=dt, lengths=lengths, after=after)
        *known, observed = data.items()
        sequences = [*(timeline.known(*item) for item in known), timeline.observed(*observed)]
        self._require_resolution(sequences, given, timeline.step(0))
        if (usual := self._fixed_step()) is not None and timeline.is_irregular(usual):
            self._report_gaps()
        return sequences, timeline

    @torch.no_grad()
    def _require_resolution(self, data: Sequence[Tensor], given: Sequence[Numbers], at: Step) -> None:
        if data[0].dtype == torch.float64 or not (name := self._blurred(data, at)):
            return
        reason = "so coarse at its size that the rounding is no longer small beside the noise"
        if is_double(given[list(self._data_dims()).index(name)]):
            raise too_precise(name, data[0], f", which is {reason}")
        advice = "Use float64 for the data and the model, or subtract an offset first."
        warnings.warn(f"{name} is {data[0].dtype}, which is {reason}. {advice}", AccuracyWarning, stacklevel=2)

    def _report_gaps(self) -> None:
        warnings.warn(
            f"The step lengths vary or differ from the model's, but {type(self).__name__} takes every gap as one "
            "ordinary step, because its model does not depend on dt. Fill gaps with rows whose observation is "
            "missing, or use a model that asks for dt.",
            AccuracyWarning,
            stacklevel=2,
        )


def _has_lost_runs(belief: Any) -> bool:
    """By the fields that are at hand. What they miss reaches the likelihood at the next observation."""
    fields = (getattr(belief, name, None) for name in ("mean", "log_likelihood"))
    return not all(surely_finite(field) for field in fields if isinstance(field, Tensor))
