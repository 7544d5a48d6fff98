"""What training and evaluation return: scores as plain data, which print as a table."""

import io
import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from torch import Tensor

from torchinv.core.filter import Filter
from torchinv.model.grouped import Grouped
from torchinv.model.learnable import learned_values
from torchinv.training.comparison import GUESS, Contest
from torchinv.training.matching import ForwardRuns

WHY_BELOW = (
    "A filter can beat it, because it linearises the model along the true path, and is exact only for a linear "
    "system. It also takes the attacker's start to be as uncertain as the defender's prior says, and it holds on "
    "average, not for one set of runs."
)


@dataclass(frozen=True, repr=False)
class Result:
    """A filter and its scores.

    Attributes:
        filter: The one that was trained, or the first that was scored.
        monitored: After a training, the validation value that picked best.ckpt.
        output_dir: After a training, the folder with its files.
    """

    filter: Filter
    contests: Mapping[str, Contest]  # by attacker
    monitored: float | None = None
    output_dir: Path | None = None

    @property
    def scores(self) -> dict[str, Any]:
        """As in metrics.json. The top level is the first filter against the first attacker."""
        attackers = {
            name: {
                "forward": contest.forward and contest.forward.scores,
                "bounds": {side: contest.bound(side) for side in contest.bounds},
                "filters": _rows(contest),
            }
            for name, contest in self.contests.items()
        }
        first = next(iter(self.contests.values()))
        main, card = next(iter(first.defenders.items()))
        sizes = {"runs": len(first.data), "redrawn": first.data.redrawn, "trained_on": first.trained_on}
        learned = {name: value.tolist() for name, value in _learned(self.filter).items()}
        extra = {"learned": learned} if learned else {}
        return {"filter": main, **card.scores, **sizes, **extra, "filters": _rows(first), "attackers": attackers}

    def __repr__(self) -> str:
        values = _learned(self.filter).items()
        learned = [f"Learned {name}: {np.array2string(value.numpy(force=True), precision=4)}" for name, value in values]
        return "\n".join([tables(self.contests), *learned])


def _learned(module: Filter) -> Mapping[str, Tensor]:
    if not isinstance(module, Grouped):
        return learned_values(module)
    groups = {f"{module.by}={group}": learned_values(module.of(group)) for group in module.values}
    return {f"{name} ({group})": value for group, values in groups.items() for name, value in values.items()}


def tables(contests: Mapping[str, Contest]) -> str:
    text, width = io.StringIO(), max(shutil.get_terminal_size().columns, 90)
    console = Console(file=text, width=width, markup=False, highlight=False, force_jupyter=False, color_system=None)
    for name, contest in contests.items():
        runs, seen = len(contest.data), contest.trained_on
        counts = f"Runs: {runs}, of which {seen} are NOT HELD OUT." if seen else f"Test runs: {runs}."
        console.print("\n" + ("" if isinstance(contest.data, ForwardRuns) else f"Attacker: {name}. ") + counts)
        console.print(_table(contest))
        if below := _below_bound(contest):
            console.print(f"Below the bound: {', '.join(below)}. {WHY_BELOW}")
    if any(contest.guess for contest in contests.values()):
        console.print("RMSE ± standard error (share of the guess xhat = x). An NCI above 0 is overconfident.")
    return text.getvalue().rstrip()


def _rows(contest: Contest) -> dict[str, dict[str, float]]:
    cards = contest.defenders | ({GUESS: contest.guess} if contest.guess else {})
    return {name: card.scores for name, card in cards.items()}


def _below_bound(contest: Contest) -> list[str]:
    bound = contest.bound("inverse") if "inverse" in contest.bounds else 0.0
    return [name for name, scores in _rows(contest).items() if scores.get("rmse", math.inf) < bound]


def _table(contest: Contest) -> Table:
    rows = _rows(contest)
    guess = rows.get(GUESS, {})
    # With groups, the overall RMSE would add up different units.
    scored = guess or next((scores for scores in rows.values() if "rmse" in scores), {})
    groups = [name for name in scored if name.startswith("rmse_") and not name.endswith("_se")]
    headings = {name: f"RMSE {name[5:]}" for name in groups} or {"rmse": "RMSE", "median_error": "Median"}
    headings = headings | {"nci": "NCI, dB"} if scored else {"action_log_likelihood": "Log-likelihood per step"}
    if any(scores.get("diverged") for scores in rows.values()):
        headings["diverged"] = "Diverged, left out"
    table = Table("Filter", box=box.SIMPLE_HEAD)
    for heading in headings.values():
        table.add_column(heading, justify="right")
    for name, scores in rows.items():
        table.add_row(name, *(_cell(column, scores, guess) for column in headings))
    if "inverse" in contest.bounds:
        bound = {"rmse": contest.bound("inverse")}
        table.add_row("Cramér-Rao bound", *(_cell(column, bound, guess) for column in headings))
    if contest.forward:
        table.add_row("The attacker, against x", *(_cell(column, contest.forward.scores, {}) for column in headings))
    return table


def with_error(scores: Mapping[str, float], name: str) -> str:
    """A score to three figures, and its standard error to as many decimals, or to its own first figure."""
    value, error = scores[name], scores.get(f"{name}_se")
    decimals = max([0] + [digits - 1 - math.floor(math.log10(x)) for x, digits in ((value, 3), (error, 1)) if x])
    return f"{value:.{decimals}f}" + ("" if error is None else f" ± {error:.{decimals}f}")


def _cell(column: str, scores: Mapping[str, float], guess: Mapping[str, float]) -> str:
    if column not in scores:
        return "-"
    value = scores[column]
    if column.startswith("rmse"):
        return with_error(scores, column) + (f" ({value / guess[column]:.2f})" if guess.get(column) else "")
    return format(value, {"diverged": "d", "median_error": "#.3g"}.get(column, ".2f"))
