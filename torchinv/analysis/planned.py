"""The result of `plan`."""

from dataclasses import dataclass
from textwrap import fill

from torch import Tensor

from torchinv.analysis.fitted import WIDTH

MAX_SHOWN_ROWS, MAX_SHOWN_COLUMNS = 12, 8


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """What `plan` found. It prints as a summary. Every figure comes from fresh samples, which the search never saw.

    Attributes:
        moves: (steps, p).
        x, xhat: (samples, steps, n), the true states and the attacker's estimates under the plan.
        cost, std_error: The expected cost without the effort, and its standard error.
        idle_cost: The expected cost of not moving, on the same draws.
        effort: The weight that was given, times the sum of the squared moves.
        surprise: (steps,), each step's mean surprise, if there was a `max_surprise`. Otherwise None.
        information: The Fisher information that an `Information` objective reaches, which is minus the cost.
            Otherwise None.
        converged: Whether the search ended on a minimum that passed its checks.
        feasible: False if no moves were found within the limits. The plan then makes none.
        notes: The sentences that end the summary.
    """

    moves: Tensor
    x: Tensor
    xhat: Tensor
    cost: float
    std_error: float
    idle_cost: float
    effort: float
    surprise: Tensor | None
    information: float | None
    converged: bool
    feasible: bool
    notes: list[str]

    def __repr__(self) -> str:
        steps, verdict = len(self.moves), "converged" if self.converged else "NOT converged"
        name, sign = ("expected cost", 1) if self.information is None else ("information", -1)
        figures = {name: f"{sign * self.cost:.6g} +- {self.std_error:.2g}"}
        figures |= {"without moving": f"{sign * self.idle_cost:.6g}", "effort": f"{self.effort:.6g}"}
        figures |= {"longest move": f"{float(self.moves.norm(dim=-1).max()):.4g}"}
        figures |= {} if self.surprise is None else {"most surprise": f"{float(self.surprise.max()):.3g}"}
        lines = [f"Plan of {steps} move{'s' * (steps != 1)}, {verdict}, tried on {len(self.x):,} fresh samples"]
        lines += [f"  {label:<16}{text}" for label, text in figures.items()]
        if self.moves.shape[1] <= MAX_SHOWN_COLUMNS:
            rows = [f"{j:>5} " + "".join(f"{v:>12.4g}" for v in move) for j, move in enumerate(self.moves.tolist())]
            lines += ["  row  move", *(rows if steps <= MAX_SHOWN_ROWS else [*rows[:4], "  ...", *rows[-4:]])]
        return "\n".join([*lines, *(fill(note, WIDTH) for note in self.notes)])
