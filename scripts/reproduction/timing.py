"""Times a filter by the processor time that it takes, which other programs hardly affect."""

import time
from collections.abc import Mapping
from typing import Any

import torch

from torchinv.training.building import build_filter
from torchinv.training.comparison import Contest
from torchinv.training.scoring import run_filter

# A quick filter is run again until it has had this many seconds, or this many tries.
BUDGET = 2.0
TRIES = 5


class Stopwatch:
    """`defenders` maps each one's name to its section of a config."""

    def __init__(self, config: Mapping[str, Any], defenders: Mapping[str, Any]) -> None:
        self.config, self.defenders = config, defenders

    @torch.no_grad()
    def __call__(self, contest: Contest, defender: str | None) -> float:
        """The least time on one thread for all runs, of a defender or else of the attacker."""
        data, attacker, inverse = contest.data, contest.attacker, None
        assert attacker is not None
        if defender:
            inverse = build_filter({**self.config, "inverse": self.defenders[defender]})
        threads, times = torch.get_num_threads(), list[float]()
        torch.set_num_threads(1)  # idle threads spin, and would count
        while sum(times) < BUDGET and len(times) < TRIES:
            start = time.process_time()
            if inverse is None:
                attacker(data.y, **data.context)
            else:
                run_filter(inverse, data)
            times.append(time.process_time() - start)
        torch.set_num_threads(threads)
        return min(times)
