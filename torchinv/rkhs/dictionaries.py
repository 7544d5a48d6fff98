"""Rules for which states become the centres of a kernel expansion. Each run of a batch has its own centres."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchinv.core.errors import InputError, require_count, require_fraction
from torchinv.core.recipe import Recorded

MAX_SIZE = 1000


class Dictionary(Recorded, ABC):
    """At most `size` centres, which bounds the time (size^3) and the memory (size^2) of a step."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = require_count("size", size)
        if size > MAX_SIZE:
            raise InputError(f"A dictionary can have {MAX_SIZE} entries at most, got {size}.")

    @abstractmethod
    def admits(self, count: Tensor, novelty: Tensor) -> Tensor:
        """Whether a candidate enters, given how many have, and its squared distance from their span."""


class SlidingWindow(Dictionary):
    """The latest `size` estimates. Each replaces the oldest."""

    def __init__(self, size: int = 15) -> None:
        super().__init__(size)

    def admits(self, count: Tensor, novelty: Tensor) -> Tensor:
        return count >= 0


class ALD(Dictionary):
    """Approximate linear dependence: an estimate enters if it is unlike the centres so far.

    They must leave more than `threshold` of its kernel unexplained. Once `size` have entered, no more do.
    After Engel, Mannor and Meir (2004).
    """

    def __init__(self, threshold: float = 0.1, size: int = 30) -> None:
        super().__init__(size)
        self.threshold = require_fraction("threshold", threshold)

    def admits(self, count: Tensor, novelty: Tensor) -> Tensor:
        return (novelty > self.threshold) & (count < self.size)
