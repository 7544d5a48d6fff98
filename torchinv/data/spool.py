"""Keeps a log and its estimates in temporary files, so that runs can be filtered together in any row order."""

import pickle
from collections.abc import Iterator
from itertools import pairwise
from typing import IO

import numpy as np

from torchinv.data.logs import as_runs, first_gap
from torchinv.data.precision import sampled_rows
from torchinv.data.reader import LogReader, Rows
from torchinv.model.trajectories import Trajectories

KEPT_GAPS = 2**17


class DiskMatrix:
    """Rows of numbers in a file. A memory map would leave every page that it touched in the process's memory."""

    def __init__(self, file: IO[bytes], width: int, dtype: type | str) -> None:
        self.file, self.width, self.dtype = file, width, np.dtype(dtype)

    def __setitem__(self, positions: np.ndarray, values: np.ndarray) -> None:
        for rows in self._stretches(positions):
            self.file.write(values[rows].astype(self.dtype).tobytes())

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        values = np.empty((len(positions), self.width), self.dtype)
        for rows in self._stretches(positions):
            content = self.file.read(len(rows) * self.width * self.dtype.itemsize)
            values[rows] = np.frombuffer(content, self.dtype).reshape(len(rows), -1)
        return values

    def _stretches(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Groups of indices whose positions follow each other, with the file at the first of them."""
        if not len(positions):
            return
        order = positions.argsort()
        breaks = np.flatnonzero(np.diff(positions[order]) != 1) + 1
        for start, end in pairwise([0, *breaks.tolist(), len(order)]):
            self.file.seek(int(positions[order[start]]) * self.width * self.dtype.itemsize)
            yield order[start:end]


class Spool:
    """Making one reads and checks the whole log. On disk, each run's rows follow each other."""

    def __init__(self, reader: LogReader, in_order: IO[bytes], by_run: IO[bytes]) -> None:
        self.widths, self._in_order, self._blocks = reader.widths, in_order, 0
        self.gaps, self.has_observations = np.empty(0), False  # the first positive gaps, which stand for all
        self.rows = 0  # that `where` chose, copies included
        observed = np.isin(np.repeat(list(self.widths), list(self.widths.values())), ["a", "y"])
        for rows in reader.blocks():
            pickle.dump(rows, in_order)
            self._blocks, self.rows = self._blocks + 1, self.rows + len(rows.runs)
            self.has_observations |= not np.isnan(rows.values[:, observed]).all()
            if reader.time and len(self.gaps) < KEPT_GAPS:
                self.gaps = np.concatenate([self.gaps, rows.values[rows.values[:, -1] > 0, -1]])
        lengths, self._width = np.array(reader.lengths), sum(self.widths.values())
        self._median_gap = first_gap(None, self.gaps) if reader.time and lengths.max() > 1 else None
        starts, values = lengths.cumsum() - lengths, DiskMatrix(by_run, self._width, np.float64)
        for rows in map(Rows.originals, self._read()):
            values[starts[rows.runs] + rows.steps] = rows.values
        self.shaped = reader.shaped(values, starts)
        self.lengths = self.shaped.lengths

    def _read(self) -> Iterator[Rows]:
        self._in_order.seek(0)
        return (pickle.load(self._in_order) for _ in range(self._blocks))  # our own file, which has no name

    def blocks(self) -> Iterator[tuple[Rows, np.ndarray]]:
        """The rows that are left, in the log's own order, and their positions. A copy has that of its original."""
        for rows in self._read():
            positions = self.shaped.positions(rows.runs, rows.steps)
            if (kept := positions >= 0).any():
                yield rows.only(kept), positions[kept]

    def sample(self) -> Trajectories:
        """Stretches of rows from all over the log, as one run."""
        values = self.shaped[sampled_rows(self.shaped.rows, self._width)]
        return as_runs(values[None], np.array([len(values)]), self.widths, None)

    def piece(
        self, runs: np.ndarray, start: int, steps: int, first_dt: float | None
    ) -> tuple[Trajectories, np.ndarray]:
        """Up to `steps` rows of these runs from row `start`, and the positions of those that are not padding."""
        values, lengths, positions = self.shaped.padded(runs, start, steps)
        return as_runs(values, lengths, self.widths, self._median_gap and (first_dt or self._median_gap)), positions
