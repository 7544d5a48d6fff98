"""Lets a filter's `init`, which takes no data, see the first row, and the inputs and step lengths that follow it."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from torch import Tensor

from torchinv.core.sequences import Timeline
from torchinv.core.step import Step

Value = TypeVar("Value")

_timeline: ContextVar[Timeline | None] = ContextVar("timeline", default=None)
_row: ContextVar[Mapping[str, Tensor] | None] = ContextVar("row", default=None)
_unused: ContextVar[tuple[str, ...]] = ContextVar("unused", default=())


@contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def starting(timeline: Timeline, **sequences: Tensor) -> Iterator[None]:
    """`sequences` are those of x, a and y that are known, (runs, steps, dim)."""
    with _setting(_timeline, timeline), showing(first_of(timeline, sequences)):
        yield


def first_of(timeline: Timeline, sequences: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: rows[:, 0] for name, rows in {**sequences, "u": timeline.given_u}.items() if rows is not None}


def showing(row: Mapping[str, Tensor]) -> AbstractContextManager[None]:
    """Make this the first row. Its vectors have the batch shape of the runs."""
    return _setting(_row, row)


def not_using(*moments: str) -> AbstractContextManager[None]:
    """Say that the "mean" or the "cov" of a first belief will be thrown away, so that it needs no data."""
    return _setting(_unused, (*_unused.get(), *moments))


def first_row() -> Mapping[str, Tensor] | None:
    """None in online use."""
    return _row.get()


def is_unused(moment: str) -> bool:
    return moment in _unused.get()


def first_steps(count: int) -> tuple[int, list[Step]]:
    """The number of runs, and up to `count` of their steps. There are none in online use."""
    timeline = _timeline.get()
    if timeline is None:
        return 1, []
    return timeline.shape[0], [timeline.step(row) for row in range(min(count, timeline.shape[1]))]
