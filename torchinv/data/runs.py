"""Deals the rows of a table to its runs, and checks their order."""

import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from torchinv.data.clock import Clock
from torchinv.data.table import Source, Table

OUT_OF_ORDER = (
    "Rows must be in order within a run. If the file holds several runs, set data.columns.run to the column, or the "
    "list of columns, that tells them apart."
)
SKIPPED = "Steps must rise by one. Add the missing rows, with their x and an empty action."
LONG_STRETCH = 10  # rows of one id on end, which interleaved runs seldom have
MAX_REMEMBERED = 2**16  # rows of one run at one time


@dataclass(slots=True)
class Run:
    number: int
    id: str
    source: Source  # of its first row
    place: int
    latest_source: Source
    stretch: int = 1  # counts the parts of a run that `where` has broken up
    left_out: Decimal | None = None  # the earliest time, after `last_time`, of a row that was not chosen
    whole: "Run | None" = None  # the first of those parts, in the later ones
    length: int = 0
    on_end: int = 0  # its latest rows with no other run's between them
    last_time: Decimal | None = None
    last_text: str = ""
    last_row: int = 0  # a hash
    tied: dict[int, int] | None = None  # the hashes and steps of the rows at `last_time`, once it has repeated


class Placement(NamedTuple):
    """Where each chosen row of a block belongs. A copy has the step of the row that it repeats."""

    runs: np.ndarray
    steps: np.ndarray
    gaps: np.ndarray  # since the run's previous row, and NaN in its first
    is_copy: np.ndarray


class Ledger:
    """The runs of a log so far."""

    def __init__(self, has_time: bool) -> None:
        self.has_time = has_time
        self.runs: list[Run] = []
        self._open: dict[str, Run] = {}  # those that later rows may continue
        self._rows: Counter[str] = Counter()
        self._ties = self._copies = 0
        self._first_repeat = self._first_restart = self._first_break = self._first_return = ""
        self._latest: Run | None = None

    def close_runs(self) -> None:
        self._open, self._rows = {}, Counter()

    def counted(self, ids: list[str]) -> np.ndarray:
        """The number of each row among those with its id, from 1."""
        numbers = []
        for run_id in ids:
            self._rows[run_id] += 1
            numbers.append(self._rows[run_id])
        return np.array(numbers)

    def place(
        self, table: Table, ids: list[str], clock: Clock | None, contents: np.ndarray, chosen: np.ndarray
    ) -> Placement:
        """`contents` (rows, any) tells a copy from another row at the same time.

        A run breaks where rows that are not `chosen` lie between two that are, so that no gap in time is closed up.
        """
        times = clock.seconds(table) if clock else [None] * len(table)
        texts = clock.text(table) if clock else ids
        content, size = contents.tobytes(), contents.shape[1] * contents.itemsize
        numbers, steps, gaps, is_copy = [], [], [], np.zeros(len(table), bool)
        for row, (run_id, time, text, is_chosen) in enumerate(zip(ids, times, texts, chosen.tolist(), strict=True)):
            if not is_chosen:
                self._leave_out(run_id, time)
                continue
            run = self._open.get(run_id)
            if run is None or run.latest_source is not table.source:
                run = self._enter(table, row, run_id, clock, time)
            if run.left_out is not None:
                run = self._resume(table, row, run, time)
            if clock is None:
                self._follow(table, row, run)
            step, gap = run.length, np.nan
            if clock and time is not None:
                digest = hash(content[row * size : (row + 1) * size])
                gap = gap if run.last_time is None else float(time - run.last_time)
                if gap == 0:
                    step = self._repeat(table, row, clock, run, digest)
                elif gap < 0 or (gap > 0 and gap != 1 and not self.has_time):
                    problem = OUT_OF_ORDER if gap < 0 else SKIPPED
                    raise table.error(row, clock.column, f"{text} follows {run.last_text}. {problem}")
                else:
                    run.tied = None
                run.last_time, run.last_text, run.last_row = time, text, digest
            if step == run.length:
                run.length += 1
            else:
                is_copy[row] = True
            numbers.append(run.number)
            steps.append(step)
            gaps.append(gap)
        return Placement(np.array(numbers, int), np.array(steps, int), np.array(gaps), is_copy[chosen])

    def point_out_repeats(self) -> None:
        """One warning of each kind for the whole log."""
        found = {
            "Rows with the time of the row before, taken as a gap of zero": self._ties,
            "Exact copies of a row, counted once": self._copies,
        }
        if counts := [f"{what}: {count:,}." for what, count in found.items() if count]:
            warnings.warn(" ".join([self._first_repeat, *counts]), stacklevel=2)
        for message in filter(None, (self._first_restart, self._first_return)):
            warnings.warn(message, stacklevel=2)
        if self._first_break:
            warnings.warn(
                f"{self._first_break} Such breaks in the log: {sum(run.stretch > 1 for run in self.runs):,}. To keep "
                "a run whole, keep those rows and leave their observations empty.",
                stacklevel=2,
            )

    def _follow(self, table: Table, row: int, run: Run) -> None:
        """With no step or time to start again, only its place in the file shows that an id is used twice."""
        if run is not self._latest:
            if run.on_end >= LONG_STRETCH and not self._first_return:
                self._first_return = (
                    f"{table.source.path}, {table.source.place} {table.places[row]}: run '{run.id}' comes back after "
                    "other runs, and is joined to its earlier rows. If it is another run, such as another subject's, "
                    "give data.columns.run a list of the columns that tell the runs apart."
                )
            self._latest, run.on_end = run, 0
        run.on_end += 1

    def _leave_out(self, run_id: str, time: Decimal | None) -> None:
        run = self._open.get(unicodedata.normalize("NFC", run_id))
        if run is None:
            return
        if time is None or run.last_time is None:
            run.left_out = Decimal(0)  # With no time, the order of the rows says that it lies between.
        elif time > run.last_time:
            run.left_out = time if run.left_out is None else min(time, run.left_out)

    def _resume(self, table: Table, row: int, run: Run, time: Decimal | None) -> Run:
        """The run of a chosen row that follows others. Those at its own time, as of another sensor, leave no gap."""
        if time is not None and run.left_out is not None and time <= run.left_out:
            run.left_out = None if time == run.left_out else run.left_out
            return run
        source, place = table.source, table.places[row]
        self._first_break = self._first_break or (
            f"{source.path}, {source.place} {place}: where leaves out the rows before this one, in the middle of a "
            "run, so a new run starts here."
        )
        self.runs.append(Run(len(self.runs), run.id, source, place, source, run.stretch + 1, whole=run.whole or run))
        self._open[run.id] = self.runs[-1]
        return self.runs[-1]

    def _enter(self, table: Table, row: int, cell: str, clock: Clock | None, time: Decimal | None) -> Run:
        """The run of an id that is new to this file."""
        run_id, source = unicodedata.normalize("NFC", cell), table.source
        run = self._open.get(run_id)
        if run and run.latest_source is not source:
            if clock is None or time is None or run.last_time is None:
                # With nothing to order the rows by, two folders may each have a run 1 of their own.
                run = run if run.latest_source.path.parent == source.path.parent else None
            elif time < run.last_time or (time == run.last_time and run.length == 1 and not self.has_time):
                problem = f"run '{run_id}' does not go on from {run.latest_source.path}, so a new run starts here."
                self._first_restart = self._first_restart or str(table.error(row, clock.column, problem))
                run = None
        if run is None:
            run = self._open[run_id] = Run(len(self.runs), run_id, source, table.places[row], source)
            self.runs.append(run)
        run.latest_source = source
        return run

    def _repeat(self, table: Table, row: int, clock: Clock, run: Run, digest: int) -> int:
        """The step of a row that has the time of the one before."""
        if run.tied is None or len(run.tied) > MAX_REMEMBERED:
            run.tied = {run.last_row: run.length - 1}
        step = run.tied.setdefault(digest, run.length)
        if step < run.length:
            self._copies += 1
        elif self.has_time:
            self._ties += 1
        else:
            raise table.error(row, clock.column, f"{run.last_text} follows {run.last_text}. {OUT_OF_ORDER}")
        if not self._first_repeat:
            self._first_repeat = str(table.error(row, clock.column, f"{run.last_text} is repeated."))
        return step
