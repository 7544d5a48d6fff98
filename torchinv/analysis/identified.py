"""The result of `identify`."""

from dataclasses import dataclass
from textwrap import fill

from torch import Tensor

from torchinv.analysis.fitted import WIDTH
from torchinv.core.estimate import Estimate


@dataclass(frozen=True, kw_only=True, repr=False)
class Identified:
    """What `identify` found. It prints as a summary. Candidates are in the order given.

    Attributes:
        names: The candidates' names.
        probability: (runs, steps, candidates), after each row of each run. Padding repeats the last row.
        overall: (candidates,), the probabilities if one attacker made all the runs.
        log_likelihood: (runs, candidates). A collapsed row counts as at most 6 below the best candidate's.
        estimate: Of xhat, averaged over the candidates by `probability`. Its `cov` includes the spread between them.
        collapsed: (runs, candidates), the share of observed rows whose likelihood rests on a collapsed cloud.
        methods: The kind of inverse filter that gave each candidate's likelihood.
        tied: The candidates that cannot be told from the best one, with that one first. Empty if it stands alone.
        fits: False if even the best candidates mispredict the actions. None if that could not be tested.
        notes: The sentences that end the summary.
    """

    names: list[str]
    probability: Tensor
    overall: Tensor
    log_likelihood: Tensor
    estimate: Estimate
    collapsed: Tensor
    methods: list[str]
    tied: list[str]
    fits: bool | None
    notes: list[str]

    @property
    def best(self) -> str:
        """The name of the most probable candidate over all runs."""
        return self.names[int(self.overall.argmax())]

    def __repr__(self) -> str:
        runs, last = len(self.probability), self.probability[:, -1]
        leads = (last >= last.amax(-1, keepdim=True) - 1e-4).sum(0)
        columns = {
            "Candidate": self.names,
            "Probability": [f"{value:.3f}" for value in self.overall],
            "Runs led": [f"{count:,}" for count in leads.tolist()],
            "Log-likelihood": [f"{value:,.1f}" for value in self.log_likelihood.sum(0)],
            "Collapsed rows": [f"{value:.1%}" for value in self.collapsed.mean(0)],
            "Inverse filter": self.methods,
        }
        cells = [
            [format(cell, f"{side}{max(map(len, [title, *column]))}") for cell in (title, *column)]
            for (title, column), side in zip(columns.items(), "<>>>><", strict=True)
        ]
        table = [("  " + "   ".join(line)).rstrip() for line in zip(*cells, strict=True)]
        title = f"Which filter is the attacker's, by {runs:,} run{'s' * (runs != 1)}"
        return "\n".join([title, "", *table, "", *(fill(note, WIDTH) for note in self.notes)])
