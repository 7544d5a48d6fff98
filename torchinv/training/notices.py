"""Keeps Lightning's chatter out of a training's output."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

NEEDLESS_NOTICES = (
    "does not have many workers",
    "is smaller than the logging interval",
    "LeafSpec",
    "resuming from a checkpoint that ended",  # a step's batch follows from its number, so the loader has no state
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Drop notices that the caller cannot act on."""
    names = "lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.distributed"
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        for notice in NEEDLESS_NOTICES:
            warnings.filterwarnings("ignore", f".*{notice}")
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
