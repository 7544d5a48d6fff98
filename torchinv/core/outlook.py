"""Lets a filter's `init`, which takes no data, see the inputs and step lengths of the rows that will follow it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchinv.core.sequences import Timeline
from torchinv.core.step import Step

_timeline: ContextVar[Timeline | None] = ContextVar("timeline", default=None)


@contextmanager
def starting(timeline: Timeline) -> Iterator[None]:
    token = _timeline.set(timeline)
    try:
        yield
    finally:
        _timeline.reset(token)


def first_steps(count: int) -> tuple[int, list[Step]]:
    """The number of runs, and up to `count` of their steps. There are none in online use."""
    timeline = _timeline.get()
    if timeline is None:
        return 1, []
    return timeline.shape[0], [timeline.step(row) for row in range(min(count, timeline.shape[1]))]
