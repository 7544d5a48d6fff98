#!/usr/bin/env python
"""Measures how the time and the memory of an RKHS filter's step change over a long run."""

import argparse
import resource
import statistics
import sys
import time

import torch

import torchinv as ti


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@torch.no_grad()
def measure(module: ti.ForwardFilter, y: torch.Tensor) -> str:
    belief, seconds, tenth, memory = module.init(), [], len(y) // 10, []
    for k, row in enumerate(y, start=1):
        start = time.perf_counter()
        belief = module.step(belief, row, ti.Step(k))
        seconds.append(time.perf_counter() - start)
        memory += [peak_megabytes()] * (k in (tenth, len(y)))
    first, last = (1000 * statistics.median(part) for part in (seconds[:tenth], seconds[-tenth:]))
    return f"| `{type(module).__name__}` | {first:.1f} | {last:.1f} | {memory[1] - memory[0]:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    steps = parser.parse_args().steps
    if steps < 10:
        parser.error("--steps must be at least 10")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    system = ti.System(lambda x: -2 * x.sin(), [[1.0]], process_noise=0.1, sensor_noise=0.2, prior=ti.Gaussian([0], 1))
    y = ti.simulate(system, ti.EnKF(system, 3), 1, steps, seed=0).y
    assert y is not None
    print("| Filter | ms per step, first tenth | Last tenth | Growth of peak memory after the first tenth, MB |")
    print("| --- | --- | --- | --- |")
    for make in (ti.RKHSEKF, ti.RKHSUKF, ti.RKHSEnKF):
        print(measure(make(system), y[0]), flush=True)


if __name__ == "__main__":
    main()
