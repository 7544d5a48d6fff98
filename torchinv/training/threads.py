"""Limits torch's CPU threads for a while. Small operations gain nothing from a second one, and may wait for it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchinv.core.errors import require_count


@contextmanager
def cpu_threads(count: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(before if count is None else require_count("threads", count))
    try:
        yield
    finally:
        torch.set_num_threads(before)
