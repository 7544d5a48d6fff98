"""Times several ways to do one job, once their answers agree."""

import ctypes
import gc
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Job = Callable[[], Any]


@dataclass(frozen=True)
class Timing:
    """Seconds, per unit of work."""

    median: float
    lower_quartile: float
    upper_quartile: float
    peak_megabytes: float | None


@dataclass
class Result:
    title: str
    unit: str  # what one timing is for
    timings: dict[str, Timing]  # the first is the one that the others are compared with
    differences: dict[str, float] = field(default_factory=dict)  # between answers, as `difference` measures them
    compile_seconds: dict[str, float] = field(default_factory=dict)


def difference(name: str, answer: Any, reference: Any, limit: float) -> dict[str, float]:
    """The norm of the difference over that of the reference. Past `limit`, timing the two would mean nothing."""
    answer, reference = (np.asarray(values, dtype=np.float64) for values in (answer, reference))
    found = float(np.linalg.norm(answer - reference) / np.linalg.norm(reference))
    if answer.shape != reference.shape or not found <= limit:
        raise SystemExit(f"error: {name} differs by {found:.2g}, and the limit is {limit:.2g}.")
    return {name: found}


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def compile_seconds(job: Job) -> float:
    """How much longer the first call takes than the second."""
    return seconds(job) - seconds(job)


def peak_megabytes(job: Job) -> float | None:
    """How far the process's resident memory rises. Only Linux can reset its high-water mark."""
    if sys.platform != "linux":
        return None
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    job()
    return max(_status("VmHWM") - before, 0) / 1024


def _status(name: str) -> int:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def race(jobs: Mapping[str, Job], repeats: int, units: float | Mapping[str, float] = 1) -> dict[str, Timing]:
    """The jobs take turns, so that a slow spell of the machine hits them all. Each does `units` of work."""
    memory = {name: peak_megabytes(job) for name, job in jobs.items()}
    rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(repeats + 1)][1:]
    timings = {}
    for name in jobs:
        work = units[name] if isinstance(units, Mapping) else units
        lower, median, upper = statistics.quantiles([times[name] / work for times in rounds], method="inclusive")
        timings[name] = Timing(median, lower, upper, memory[name])
    return timings
