"""Keeps a filter's random numbers apart from those of a simulation with the same seed."""

import numpy as np
import torch
from torch import Generator

from torchinv.core.tensors import stream

SEED_BYTES = 8  # A CPU generator's state starts with the seed that `initial_seed` reports.


class ReservedStream(Generator):
    """A generator that is known not to have drawn the data that its filter sees."""


def branch_off(generator: Generator | None, device: torch.device) -> None:
    """Move a generator that was just seeded to another stream, which also follows from its seed.

    A simulation draws from the start of its seed's stream. A filter that did the same would draw the true state.
    """
    if device.type == "meta":  # which draws nothing
        return
    source = stream(generator, device)
    seed, state = source.initial_seed(), source.get_state()
    if isinstance(source, ReservedStream) or not state.equal(Generator(source.device).manual_seed(seed).get_state()):
        return
    source.manual_seed(int(np.random.SeedSequence(seed, spawn_key=[0]).generate_state(1, np.uint64)[0]))
    if source.device.type == "cpu":
        source.set_state(torch.cat([state[:SEED_BYTES], source.get_state()[SEED_BYTES:]]))
