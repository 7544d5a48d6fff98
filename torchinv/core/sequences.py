"""Checks a batch of sequences, and turns it into one `Step` per row."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchinv.core.arrays import Numbers, as_tensor, is_double
from torchinv.core.complex import to_real
from torchinv.core.errors import InputError
from torchinv.core.shortcuts import anywhere
from torchinv.core.step import Step
from torchinv.core.tensors import take

FINITE = "must be finite (only observations can be missing)"
USED = "must be finite wherever the filter uses it (it can be NaN along with the observation that it describes)"
NOT_INFINITE = "must not be infinite (NaN marks a missing value)"
NOT_NEGATIVE = "must not be negative"
GAP_RATIO = 1.4  # between a step length and the usual one, beyond which it is no jitter


def within(lengths: Tensor, steps: int) -> Tensor:
    """(runs, steps): True for the rows of each run, False for its padding."""
    return torch.arange(steps, device=lengths.device) < lengths.unsqueeze(-1)


def as_sequences(name: str, value: Numbers, dim: int, like: Tensor) -> Tensor:
    """`value` as a (runs, steps, dim) tensor with the dtype and device of `like`."""
    tensor = as_tensor(name, value, complex_too=True)
    tensor = to_real(tensor) if tensor.is_complex() else tensor
    if tensor.ndim != 3 or tensor.shape[-1] != dim or not tensor.numel():
        hint = f" For a single run, pass {name}[None]." if tensor.shape[1:] == (dim,) else ""
        raise InputError(f"{name} must have shape (runs, steps, {dim}), got {tuple(tensor.shape)}.{hint}")
    if isinstance(value, Tensor) and is_double(value) and like.dtype != torch.float64:
        raise too_precise(name, like)
    return tensor.to(like)


def too_precise(name: str, like: Tensor, reason: str = "") -> InputError:
    advice = "subtract an offset first" if reason else f"convert {name} to float32"
    return InputError(
        f"{name} is float64 but the model is {like.dtype}{reason}. Call .double() on the model, or {advice}."
    )


class Timeline:
    """The lengths, step lengths and known inputs of a batch, validated. Its rows follow the step `after`.

    With `leaves_gaps`, NaN in `u` is left for the caller to fill.
    """

    def __init__(
        self,
        runs: int,
        steps: int,
        input_dim: int,
        like: Tensor,
        *,
        u: Numbers,
        dt: Numbers,
        lengths: Numbers,
        after: Step | None = None,
        leaves_gaps: bool = False,
    ) -> None:
        self.shape, self.after = (runs, steps), after or Step(0)
        self.lengths = None if lengths is None else self._checked_lengths(lengths).to(like.device)
        self.active = None if self.lengths is None else within(self.lengths, steps)
        if input_dim and u is None:
            raise InputError(f"The model has known inputs: pass u with shape (runs, steps, {input_dim}).")
        if u is not None and not input_dim:
            raise InputError("u was given, but the model has no known inputs. Build it with input_dim.")
        self.u = None if u is None else self.known("u", as_sequences("u", u, input_dim, like), leaves_gaps)
        self.given_u = self.u  # which keeps its gaps, for a prior that reads the first row
        self.dt = None if dt is None else self._checked_dt(as_tensor("dt", dt).to(like.device))
        self.has_still = [False] * steps if self.dt is None else (self.dt == 0).any(0).tolist()
        self.t = None if self.dt is None else self.dt.double().cumsum(1)
        if self.t is not None and self.after.t is not None:
            self.t = self.t + as_tensor("t", self.after.t).unsqueeze(-1)

    def known(self, name: str, sequence: Tensor, leaves_gaps: bool = False) -> Tensor:
        """A sequence that must be complete. Its padding becomes a copy of the run's last row."""
        self._require_shape(name, sequence)
        sequence = self.held(sequence)
        refuse(name, sequence.isinf() if leaves_gaps else ~sequence.isfinite(), FINITE)
        return sequence

    def held(self, sequence: Tensor) -> Tensor:
        """`sequence` with each run's last row in place of its padding."""
        if self.lengths is None:
            return sequence
        rows = torch.arange(self.shape[1], device=sequence.device)
        return take(sequence, torch.minimum(rows, self.lengths.unsqueeze(-1) - 1))

    def last(self, sequence: Tensor) -> Tensor:
        """Each run's last row."""
        return sequence[:, -1] if self.lengths is None else take(sequence, self.lengths.unsqueeze(-1) - 1)[:, 0]

    def observed(self, name: str, sequence: Tensor) -> Tensor:
        """A sequence in which NaN means not observed. Its padding becomes NaN."""
        self._require_shape(name, sequence)
        if self.active is not None:
            sequence = torch.where(self.active.unsqueeze(-1), sequence, torch.nan)
        refuse(name, sequence.isinf(), NOT_INFINITE)
        return sequence

    def steps(self, generator: Generator | None) -> Iterator[Step]:
        return (self.step(row, generator) for row in range(self.shape[1]))

    def step(self, row: int, generator: Generator | None = None) -> Step:
        dt, t, u = (None if column is None else column[:, row] for column in (self.dt, self.t, self.u))
        last_u = self.u[:, row - 1] if row and self.u is not None else self.after.u
        # No row holds the input of step 0, so the first row's stands in for it.
        last_u = u if last_u is None else last_u
        still = dt == 0 if dt is not None and self.has_still[row] else None
        return Step(self.after.k + row + 1, dt, t, u, generator, last_u, checked=True, still=still)

    def is_irregular(self, usual: float | None) -> bool:
        """Whether some step length is far from the `usual` one, by default from the median."""
        if self.dt is None:
            return False
        start = int(self.after.k == 0)  # A log cannot know the time before its first row.
        gaps = self.dt[:, start:] if self.active is None else self.dt[:, start:][self.active[:, start:]]
        return bool(gaps.any()) and are_irregular(gaps, usual or gaps[gaps > 0].median())

    def _require_shape(self, name: str, sequence: Tensor) -> None:
        if sequence.shape[:2] != self.shape:
            raise InputError(f"{name} has (runs, steps) = {tuple(sequence.shape[:2])}, expected {self.shape}.")

    def _checked_lengths(self, value: Numbers) -> Tensor:
        runs, steps = self.shape
        lengths = as_tensor("lengths", value)
        if lengths.shape != (runs,) or not ((lengths >= 1) & (lengths <= steps) & (lengths % 1 == 0)).all():
            raise InputError(f"lengths must be {runs} whole numbers from 1 to {steps}, got {value!r}.")
        return lengths.long()

    def _checked_dt(self, dt: Tensor) -> Tensor:
        if dt.shape not in ((), self.shape[1:], self.shape):
            raise InputError(
                f"dt must be a number, or have shape {self.shape[1:]} or {self.shape}, got {tuple(dt.shape)}."
            )
        dt = self.known("dt", dt.expand(self.shape))
        refuse("dt", dt < 0, NOT_NEGATIVE)
        return dt


def refuse(name: str, wrong: Tensor, rule: str) -> None:
    if anywhere(wrong):
        place = f": see {name}{wrong.nonzero()[0].tolist()}" if wrong.ndim else ""
        raise InputError(f"{name} {rule}{place}.")


def are_irregular(gaps: Tensor, usual: float | Tensor) -> bool:
    return anywhere(~((gaps == 0) | ((gaps < GAP_RATIO * usual) & (GAP_RATIO * gaps > usual))))
