"""Times several ways to do one job, once their answers agree."""

import ctypes
import gc
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

Job = Callable[[], Any]
TIME_UNITS = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")]


@dataclass(frozen=True)
class Timing:
    """Seconds, per unit of work."""

    median: float
    lower_quartile: float
    upper_quartile: float
    peak_megabytes: float | None

    @classmethod
    def of(cls, times: Sequence[float], peak_megabytes: float | None) -> "Timing":
        lower, median, upper = map(float, np.quantile(times, [0.25, 0.5, 0.75]))
        return cls(median, lower, upper, peak_megabytes)


@dataclass
class Result:
    title: str
    unit: str  # what one timing is for
    timings: dict[str, Timing]  # the first is the one that the others are compared with
    differences: dict[str, float] = field(default_factory=dict)  # between answers, as `difference` measures them
    compile_seconds: dict[str, float] = field(default_factory=dict)

    def table(self) -> str:
        first = next(iter(self.timings.values())).median
        scale, unit = next((pair for pair in TIME_UNITS if first >= pair[0]), TIME_UNITS[-1])
        lines = [f"| {self.title} | {unit} per {self.unit} | Quartiles | Ratio | Peak MB |", "| --- " * 5 + "|"]
        for name, timing in self.timings.items():
            times = timing.median, timing.lower_quartile, timing.upper_quartile
            median, lower, upper, ratio = map(_rounded, (*(value / scale for value in times), timing.median / first))
            memory = "" if timing.peak_megabytes is None else f"{timing.peak_megabytes:,.0f}"
            lines.append(f"| {name} | {median} | {lower} to {upper} | {ratio} | {memory} |")
        for label, values in (("Differences", self.differences), ("Seconds to compile", self.compile_seconds)):
            if values:
                lines.append(f"\n{label}: " + "; ".join(f"{name} {value:.2g}" for name, value in values.items()))
        return "\n".join(lines)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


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
    status = Path("/proc/self/status")
    before = status_megabytes("VmRSS", status.read_text())
    job()
    return max(status_megabytes("VmHWM", status.read_text()) - before, 0)


def status_megabytes(name: str, status: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", status)[0]) / 1024


def race(jobs: Mapping[str, Job], repeats: int, units: float | Mapping[str, float] = 1) -> dict[str, Timing]:
    """The jobs take turns, so that a slow spell of the machine hits them all. Each does `units` of work."""
    memory = {name: peak_megabytes(job) for name, job in jobs.items()}
    rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(repeats + 1)][1:]
    timings = {}
    for name in jobs:
        work = units[name] if isinstance(units, Mapping) else units
        timings[name] = Timing.of([times[name] / work for times in rounds], memory[name])
    return timings


def rewind() -> None:
    """Put torch's global generator in a fixed state, so that two contenders get the same draws."""
    torch.manual_seed(0)
    torch.rand(1)  # A filter would move a freshly seeded generator to another stream.
