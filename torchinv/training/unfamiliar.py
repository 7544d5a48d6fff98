"""Warns of a log that is unlike a learned filter's training data, and says where and how."""

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.core.errors import AccuracyWarning
from torchinv.core.filter import InverseFilter
from torchinv.core.filter_base import Filter
from torchinv.core.tensors import tree_map
from torchinv.data.columns import Columns
from torchinv.data.spool import Spool
from torchinv.data.windows import cut
from torchinv.learned.base import LearnedFilter
from torchinv.learned.familiarity import FEW_ROWS, KINDS, Familiar, Tally
from torchinv.model.trajectories import Trajectories
from torchinv.training.matching import posed

MAX_ENTRIES = 2**18  # of one piece of the log
MISSING_SHARE = 0.05
SHOWN_COLUMNS = 6
SHOWN_RUNS = 3
ODD = KINDS.index("odd")


@torch.no_grad()
def point_out_unfamiliar(
    module: Filter,
    log: Spool | Trajectories,
    run_ids: Sequence[str],
    columns: Columns,
    source: str,
    owner: str = "the filter",
) -> None:
    """`source` and `owner` are what the warnings call the log and the filter."""
    if not isinstance(module, LearnedFilter) or not (familiar := Familiar(module)).is_fitted:
        return
    if isinstance(log, Trajectories) and _sizes(log) != (module.space.dim, module.action_dim, module.input_dim):
        return  # The filter itself refuses them, with a better message.
    survey = Survey(familiar, run_ids, columns)
    for runs, tally in _tallies(module, familiar, log):
        survey.add(runs, tally)
    if findings := survey.findings():
        message = (
            f"Do not trust the estimates: {source} lies far outside the data that {owner} was trained on. "
            f"{' '.join(findings)} Check the units, origin, sign and order of these columns. If they are right, "
            "train on logs like this one."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if not module.knows_gaps and (gaps := survey.gaps(MISSING_SHARE)):
        what = "actions" if isinstance(module, InverseFilter) else "measurements"
        message = (
            f"In {source}, {gaps}, and nothing shows that {owner} was trained with missing {what}. It may then do "
            "worse than a plain guess. Train it again with torchinv train or ti.train, which hide some at random."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    elif not survey.is_all_missing and (gaps := survey.gaps(1.0)):  # A log with no observation has its own warning.
        message = f"In {source}, {gaps}. Training hides a column only for a while, so the estimates may drift."
        warnings.warn(message, AccuracyWarning, stacklevel=2)


class Survey:
    """Sums over the whole log and over its strange runs. Its size depends on neither."""

    def __init__(self, familiar: Familiar, run_ids: Sequence[str], columns: Columns) -> None:
        self.familiar, self.run_ids = familiar, run_ids
        given = {role: columns.names(role) for role in "xayu"}
        self.names = [
            given[role][index] if index < len(given[role]) else f"{role}{index}" for role, index, _ in familiar.signals
        ]
        self._sums: list[Tally] = []  # of all runs, then for each kind those in which a signal is strange
        self._examples: dict[tuple[int, int], list[int]] = {}  # the first such runs, by signal and kind

    def add(self, runs: np.ndarray, tally: Tally) -> None:
        """Whole runs, by number."""
        strange = self.familiar.strange(tally)
        sums = [_summed(tally, chosen) for chosen in (torch.ones_like(strange[..., 0]), *strange.unbind(-1))]
        self._sums = [tree_map(torch.add, *pair) for pair in zip(self._sums, sums, strict=True)] if self._sums else sums
        for signal, kind in strange.any(0).nonzero().tolist():
            examples = self._examples.setdefault((signal, kind), [])
            examples += runs[strange[:, signal, kind].numpy()][: SHOWN_RUNS - len(examples)].tolist()

    def findings(self) -> list[str]:
        """A sentence for each strange column. A column that is wrong by itself also upsets the joint statistics."""
        cases = sorted(self._cases(), key=lambda case: (self.familiar.signals[case[0]].is_change, *case[:2]))
        found: dict[str, str] = {}
        for signal, kind, tally, place in cases:
            if kind != ODD and self.names[signal] not in found:
                found[self.names[signal]] = self._sentence(signal, KINDS[kind], tally, place)
        if not found:
            return [self._disagreement(cases)] if cases else []
        rest = list(found)[SHOWN_COLUMNS:]
        return list(found.values())[:SHOWN_COLUMNS] + ([f"Also unlike it: {_listed(rest)}."] if rest else [])

    @property
    def is_all_missing(self) -> bool:
        return not (self._sums[0].seen * self.familiar.observed).any()

    def gaps(self, least_share: float) -> str | None:
        whole = self._sums[0]
        missing = (whole.rows - whole.seen) * self.familiar.observed
        shares = missing / whole.rows
        if not (gappy := ((shares >= least_share) & (missing >= FEW_ROWS)).nonzero().flatten().tolist()):
            return None
        extent = "is missing in" if len(gappy) == 1 else "are missing in up to"
        return f"{_listed([self.names[signal] for signal in gappy])} {extent} {shares.max():.0%} of the rows"

    def _cases(self) -> Iterator[tuple[int, int, Tally, str]]:
        """Each strange signal and kind, with the sums of the runs that show it, and their names if others do not."""
        whole, *by_kind = self._sums
        everywhere = self.familiar.strange(whole)
        for kind, some in enumerate(by_kind):
            elsewhere = self.familiar.strange(tree_map(torch.sub, whole, some))[:, kind]
            is_local = (some.runs > 0) & (some.runs < whole.runs) & ~elsewhere
            for signal in (is_local | everywhere[:, kind] | (some.runs > 0)).nonzero().flatten().tolist():
                if not is_local[signal]:
                    yield signal, kind, whole, ""
                    continue
                count = int(some.runs[signal])
                names = ", ".join(f"'{self.run_ids[run]}'" for run in self._examples[signal, kind])
                several = f"{count} of {len(self.run_ids)} runs ({names}{', ...' * (count > SHOWN_RUNS)})"
                yield signal, kind, some, f" in run {names}" if count == 1 else f" in {several}"

    def _sentence(self, signal: int, kind: str, tally: Tally, place: str) -> str:
        name, mean, std = self._name(signal), float(self.familiar.mean[signal]), float(self.familiar.std[signal])
        if kind == "degrees":
            share = tally.turned[signal] / tally.seen[signal]
            return f"{name} is beyond a whole turn in {share:.0%} of the rows{place}, but was trained on as radians."
        offset, spread = (float(moment[signal]) for moment in tally.moments())
        usual = f"a constant {mean:.6g}" if kind == "constant" else _spread(mean, std)
        return f"{name[0].upper()}{name[1:]} is {_spread(mean + offset, spread)}{place}, against {usual} in training."

    def _disagreement(self, cases: Sequence[tuple[int, int, Tally, str]]) -> str:
        """The error spreads to every signal that the wrong one predicts, so only the worst are named."""
        typical = {signal: math.expm1(sums.surprise[signal] / sums.paired[signal]) for signal, _, sums, _ in cases}
        worst, _, _, place = max(cases, key=lambda case: typical[case[0]])
        signals = [signal for signal in sorted(typical) if typical[signal] >= 0.6 * typical[worst]]
        names = list(dict.fromkeys(self.names[signal] for signal in signals))
        return (
            f"The column{'s' * (len(names) > 1)} {_listed(names)} no longer fit{'s' * (len(names) == 1)} the "
            f"others{place}, as after a swap or a change of sign: {self._name(worst)} typically lies "
            f"{typical[worst]:.0f} standard deviations from what they predict, against 1 or less in training."
        )

    def _name(self, signal: int) -> str:
        return "the change per row of " * self.familiar.signals[signal].is_change + f"'{self.names[signal]}'"


def _tallies(module: Filter, familiar: Familiar, log: Spool | Trajectories) -> Iterator[tuple[np.ndarray, Tally]]:
    """Some runs at a time, each added up from pieces that overlap by a row."""
    lengths = log.lengths if isinstance(log, Spool) else log.active.sum(1).cpu().numpy()
    rows = max(2, MAX_ENTRIES // len(familiar.signals))
    size = max(1, rows // int(lengths.max()))
    for runs in np.split(np.arange(len(lengths)), range(size, len(lengths), size)):
        total = None
        # Several runs fit in one piece, so only a run on its own has more.
        for start in range(0, max(1, int(lengths[runs].max()) - 1), rows - 1):
            if isinstance(log, Spool):
                piece = posed(module, log.piece(runs, start, rows, None)[0])
            else:
                places = np.arange(len(runs)), np.full(len(runs), start), np.minimum(lengths[runs] - start, rows)
                piece = cut(log[runs[0] : runs[-1] + 1].to("cpu"), *map(torch.from_numpy, places))
            tally = familiar.tally(piece, skip=min(start, 1))
            total = tally if total is None else tree_map(torch.add, total, tally)
        assert total is not None
        yield runs, total


def _sizes(data: Trajectories) -> tuple[int, int, int]:
    return data.x.shape[-1], data.a.shape[-1], 0 if data.u is None else data.u.shape[-1]


def _summed(tally: Tally, chosen: Tensor) -> Tally:
    """Over the runs that `chosen` (runs, signals) marks for each signal."""
    return Tally(*(part.where(chosen if part.ndim == 2 else chosen.unsqueeze(-1), 0.0).sum(0) for part in tally))


def _spread(mean: float, std: float) -> str:
    return f"{mean:.3g} ± {std:.3g}"


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - SHOWN_COLUMNS} more" if len(names) > SHOWN_COLUMNS else ""
    return ", ".join(f"'{name}'" for name in names[:SHOWN_COLUMNS]) + more
