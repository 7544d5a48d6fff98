"""Draws the errors of contests against time."""

from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchinv.data.writing import atomic
from torchinv.training.comparison import Contest
from torchinv.training.scoring import Scorecard

# Filters often agree to the width of a line, so each gets a dash pattern as well as a colour.
DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
LOG_SCALE_RANGE = 30


def write_error_figure(path: Path, contests: Mapping[str, Contest]) -> None:
    """One column for the attackers' own errors and one per attacker: at each step above, averaged so far below."""
    panels = {f"Defenders against {name}": (c.defenders, c.bounds.get("inverse")) for name, c in contests.items()}
    if attackers := {name: contest.forward for name, contest in contests.items() if contest.forward}:
        panels = {"Attackers": (attackers, next(iter(contests.values())).bounds.get("forward"))} | panels
    figure = Figure(figsize=(1 + 3.2 * len(panels), 6), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, squeeze=False)
    for column, (title, (cards, bound)) in zip(grid.T, panels.items(), strict=True):
        for axes, averaged in zip(column, (False, True), strict=True):
            _draw(axes, cards, bound, averaged)
        column[0].set_title(title, fontsize="medium")
        column[1].set_xlabel("step")
        if column[1].lines:
            column[1].legend(fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.22))
    grid[0, 0].set_ylabel("RMSE")
    grid[1, 0].set_ylabel("time-averaged RMSE")
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=80)


def _draw(axes: Axes, cards: Mapping[str, Scorecard], bound: Tensor | None, averaged: bool) -> None:
    def curve(totals: Tensor, counts: Tensor) -> Tensor:
        totals = totals.double()
        return (totals.cumsum(0) / counts.cumsum(0) if averaged else totals / counts).sqrt()

    curves = []
    for index, (name, card) in enumerate(cards.items()):
        if card.terms:
            curves.append(curve(*card.terms["squared_error"].sums(0)))
            style = DASHES[index % len(DASHES)]
            axes.plot(range(1, len(curves[-1]) + 1), curves[-1], color=f"C{index}", linestyle=style, label=name)
    if bound is not None:
        curves.append(curve(bound.square(), torch.ones_like(bound)))
        axes.plot(range(1, len(bound) + 1), curves[-1], color="black", linestyle=":", label="Cramér-Rao bound")
    values = torch.cat(curves or [torch.empty(0)])
    values = values[values > 0]
    if len(values) and values.max() > LOG_SCALE_RANGE * values.min():
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
