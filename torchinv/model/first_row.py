"""Numbers that are read from the first row of each run."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.module import Module, as_tensor
from torchinv.core.outlook import first_row, is_unused

VECTORS = ("x", "a", "y", "u")
COMPONENT = re.compile(r"([xayu])(\d+)")

Source = str | Sequence[str | float] | Callable[..., Tensor]


def is_source(value: Any) -> bool:
    is_list = isinstance(value, list | tuple)
    return callable(value) or isinstance(value, str) or (is_list and any(isinstance(one, str) for one in value))


class FromFirstRow(Module):
    """A `RunPrior`'s "mean" or "cov": a whole vector, some components among fixed numbers, or a function."""

    fixed: Tensor

    def __init__(self, moment: str, source: Source) -> None:
        super().__init__()
        self.moment, self.function = moment, source if callable(source) else None
        self.picks: dict[int, tuple[str, int]] = {}  # by the component that each fills
        self.dim: int | None = None
        if callable(source):
            self.wanted = _asked_for(moment, source)
        elif source in VECTORS:
            self.wanted = [str(source)]
        else:
            entries = [source] if isinstance(source, str) else source
            for place, entry in enumerate(entries):
                if isinstance(entry, str) and (match := COMPONENT.fullmatch(entry)):
                    self.picks[place] = match[1], int(match[2])
                elif not isinstance(entry, Real):
                    raise InputError(
                        f"A RunPrior's {moment} is one of {', '.join(VECTORS)}, or lists numbers and components, as "
                        f"in ['y0', 0.0]. Got {entry!r:.40}."
                    )
            self.hold("fixed", [0.0 if place in self.picks else entry for place, entry in enumerate(entries)])
            self.wanted, self.dim = sorted({name for name, _ in self.picks.values()}), len(entries)

    def forward(self, like: Tensor) -> Tensor | None:
        """With an axis for each of the batch axes of `like` (*batch, n). None if it is neither known nor needed."""
        row = first_row()
        if absent := [name for name in self.wanted if name not in (row or {})]:
            if is_unused(self.moment):
                return None
            raise InputError(_advice(absent[0], row))
        vectors = {name: (row or {})[name].to(like) for name in self.wanted}
        runs = torch.broadcast_shapes(*(vector.shape[:-1] for vector in vectors.values()))
        if runs != like.shape[:-1][: len(runs)]:
            raise InputError(f"The first row has the batch shape {tuple(runs)}. Call init with that shape.")
        value, size = self._value(vectors, runs, like), like.shape[-1]
        if value.shape not in [(*runs, size), *[(*runs, size, size)] * (self.moment == "cov")]:
            raise InputError(
                f"A RunPrior's {self.moment} must have shape {(*runs, size)}, but has {tuple(value.shape)}. List what "
                "each component of the state starts from, as in ['y0', 0.0], or give a function."
            )
        value = value.diag_embed() if self.moment == "cov" and value.ndim == len(runs) + 1 else value
        return value.reshape(*runs, *[1] * (like.ndim - 1 - len(runs)), *value.shape[len(runs) :])

    def _value(self, vectors: Mapping[str, Tensor], runs: tuple[int, ...], like: Tensor) -> Tensor:
        if self.function is not None:
            return as_tensor(f"A RunPrior's {self.moment}", self.function(**vectors)).to(like)
        if not self.picks:
            return vectors[self.wanted[0]]
        value = self.precisely("fixed", like).expand(*runs, -1).clone()
        for place, (name, index) in self.picks.items():
            if index >= (size := vectors[name].shape[-1]):
                raise InputError(f"A RunPrior asks for {name}{index}, but {name} has {size} components, from {name}0.")
            value[..., place] = vectors[name][..., index]
        return value


def _asked_for(moment: str, function: Callable[..., Tensor]) -> list[str]:
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):  # a built-in
        parameters = {}  # type: ignore[assignment]
    names = [name for name, one in parameters.items() if name in VECTORS or one.default is one.empty]
    if not names or not set(names) <= set(VECTORS):
        raise InputError(f"A RunPrior's {moment} function must name some of {', '.join(VECTORS)}, not {names}.")
    return names


def _advice(name: str, row: Mapping[str, Tensor] | None) -> str:
    start = f"A RunPrior needs the first row's {name}"
    if row is None:
        return (
            f"{start}. Online, call init inside `with RunPrior.first_row({name}=...):`. To simulate, give the system "
            "an initial= state."
        )
    hints = {
        "x": "A forward filter sees only y and u. Give it a prior= of its own, or make this the inverse_prior.",
        "y": "An inverse filter sees only x, a and u. Give the system an inverse_prior, such as RunPrior('x', cov).",
        "a": "Only an inverse filter sees it.",
        "u": "Build the system with input_dim, and pass u.",
    }
    return (
        f"{start}, and here there is only: {', '.join(row) or 'nothing'}. {hints[name]} A simulation needs an initial= "
        "state, and in a closed loop or a bound it knows only u."
    )
