#!/usr/bin/env python
"""Draws the README's picture, from one run of an attacker's filter and of the inverse filter."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchinv as ti

OUTPUT = Path(__file__).parents[1] / "docs" / "figures" / "inverse_filtering.png"
STEPS = 50
Z_90 = 1.645


def main() -> None:
    torch.manual_seed(0)
    prior = ti.Gaussian([1.0, -1.0], 0.01)
    system = ti.systems.VanDerPol(sensor_noise=3.0, action_noise=0.1, prior=prior, inverse_prior=prior)
    attacker = ti.EKF(system)
    data = ti.simulate(system, attacker, runs=1, steps=STEPS, seed=0)
    assert data.xhat is not None
    out = ti.InverseEKF(system, assumed=attacker)(data.x, data.a)
    x, a, xhat, mean, std = (values[0, :, 0] for values in (data.x, data.a, data.xhat, out.mean, out.std))
    k = torch.arange(1, STEPS + 1)

    figure = Figure(figsize=(9, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(k, x, color="0.45", linestyle="--", label="Where you are: x\n(known to you)")
    axes.plot(k, a, ".", color="0.45", label="The attacker's actions: a\n(seen through noise)")
    axes.plot(k, xhat, color="C3", label="Where the attacker thinks\nyou are: xhat (hidden)")
    axes.plot(k, mean, color="C0", label="The inverse filter's estimate\nof xhat, with its 90% interval")
    axes.fill_between(k, mean - Z_90 * std, mean + Z_90 * std, color="C0", alpha=0.2, linewidth=0)
    figure.legend(loc="outside right center", frameon=False, labelspacing=1.2)
    axes.set(xlabel="Step", ylabel="Position", xlim=(1, STEPS))
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(OUTPUT, dpi=130)


if __name__ == "__main__":
    main()
