"""Recognises rows of a log again, after its runs were reordered, renamed, extended, trimmed or saved another way."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchinv.model.trajectories import Trajectories

MARKS = 8  # stretches that stand for a piece
MARK_ROWS = 16
MAX_PLACES = 64  # of one mark; a stretch that is more common than this tells nothing
TOLERANCE = 1e-3  # of the moments, in standard deviations
BASE = 0x9E3779B97F4A7C15  # odd, so that it has an inverse modulo 2**64


class Place(NamedTuple):
    run: int
    start: int
    rows: int


class Fingerprint(NamedTuple):
    """Of consecutive rows of one run. It holds no row's numbers."""

    run_id: str
    start: int
    rows: int
    marks: list[list[int]]  # the offset and the hash of some stretches, which find an exact copy under any id
    moments: list[list[float]]  # mean and spread of the actions and labels, which confirm an id in a rounded copy


class Fingerprints:
    """Takes fingerprints of `data`, and finds earlier ones in it."""

    def __init__(self, data: Trajectories, run_ids: Sequence[str]) -> None:
        self.run_ids, self.numbers = run_ids, {run_id: run for run, run_id in enumerate(run_ids)}
        self.lengths = data.active.sum(1).numpy(force=True)
        self.series = [part.numpy(force=True) for part in (data.a, data.xhat) if part is not None]
        actions = _row_hashes(data.a, 0)
        rows = _row_hashes(data.x, actions)
        self.inverse_powers = _powers(pow(BASE, -1, 2**64), rows.shape[1])
        self.sums = np.pad((rows * _powers(BASE, rows.shape[1])).cumsum(1), ((0, 0), (1, 0)))
        self.changes = np.pad(actions[:, 1:] != actions[:, :-1], ((0, 0), (1, 0))).cumsum(1)

    def take(self, place: Place) -> Fingerprint:
        run, start, rows = place
        length = min(rows, MARK_ROWS)
        starts = start + np.unique(np.arange(MARKS) * (rows - length) // (MARKS - 1))
        # Different runs share their stretches of rest.
        lively = self.changes[run, starts + length - 1] > self.changes[run, starts]
        starts = starts[lively] if lively.any() else starts
        hashes = self._hashes(run, starts, length)
        marks = [[int(first - start), int(mark)] for first, mark in zip(starts, hashes, strict=True)]
        return Fingerprint(self.run_ids[run], start, rows, marks, self._moments(place))

    def find(self, prints: Sequence[Fingerprint]) -> list[list[Place]]:
        """For each fingerprint, the places that hold its rows or some of them, the likeliest first."""
        places: dict[int, list[tuple[int, int]]] = defaultdict(list)
        wanted = np.array([mark for one in prints for _, mark in one.marks], np.uint64)
        for length in {min(one.rows, MARK_ROWS) for one in prints}:
            runs, starts = np.nonzero(np.arange(self.sums.shape[1]) + length <= self.lengths[:, None])
            hashes = self._hashes(runs, starts, length)
            hits = np.isin(hashes, wanted)
            for mark, run, start in zip(*(part[hits].tolist() for part in (hashes, runs, starts)), strict=True):
                places[mark].append((run, start))
        return [list(dict.fromkeys(self._by_id(one) + self._by_marks(one, places))) for one in prints]

    def _by_id(self, one: Fingerprint) -> list[Place]:
        """An id alone proves nothing, since many logs number their runs from 0."""
        run = self.numbers.get(one.run_id)
        if run is None or one.start + one.rows > self.lengths[run]:
            return []
        place = Place(run, one.start, one.rows)
        pairs = zip(one.moments, self._moments(place), strict=False)
        return [place] if any(np.abs(np.subtract(old, new)).max() < TOLERANCE * old[1] for old, new in pairs) else []

    def _by_marks(self, one: Fingerprint, places: dict[int, list[tuple[int, int]]]) -> list[Place]:
        votes = Counter((run, row - offset) for offset, mark in one.marks for run, row in places[mark][:MAX_PLACES])
        found = []
        for (run, start), count in votes.most_common():
            length = int(self.lengths[run])
            possible = sum(0 <= start + offset <= length - min(one.rows, MARK_ROWS) for offset, _ in one.marks)
            if 2 * count > possible:
                found.append(Place(run, max(start, 0), min(start + one.rows, length) - max(start, 0)))
        return found

    def _hashes(self, runs: np.ndarray | int, starts: np.ndarray, length: int) -> np.ndarray:
        return (self.sums[runs, starts + length] - self.sums[runs, starts]) * self.inverse_powers[starts]

    def _moments(self, place: Place) -> list[list[float]]:
        moments = []
        for series in self.series:
            rows = series[place.run, place.start : place.start + place.rows].astype(np.float64).sum(-1)
            rows = rows[np.isfinite(rows)]
            moments.append([float(rows.mean()), float(rows.std())] if len(rows) else [0.0, 0.0])
        return moments


def _powers(base: int, count: int) -> np.ndarray:
    return np.full(count, base, np.uint64).cumprod()


def _row_hashes(values: torch.Tensor, hashes: np.ndarray | int) -> np.ndarray:
    """In float32, which every format keeps. Adding zero turns -0.0 into 0.0."""
    bits = (values.float().nan_to_num(torch.inf) + 0.0).numpy(force=True).view(np.uint32)
    mixed = np.zeros(bits.shape[:2], np.uint64) + hashes
    for component in np.moveaxis(bits, -1, 0):
        mixed = (mixed + component + np.uint64(1)) * np.uint64(BASE)
        mixed ^= mixed >> np.uint64(29)
    return mixed
