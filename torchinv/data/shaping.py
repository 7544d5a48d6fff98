"""Lags some columns against the others, drops the first rows of each run, and centres what is left."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from torchinv.core.errors import InputError, require_count
from torchinv.data.columns import VECTORS, Columns
from torchinv.data.table import BLOCK_CELLS, normalised
from torchinv.data.where import Where

MAX_ROWS = 2**40  # of a lag or a skip, so that sums of them fit in 64 bits


@dataclass(frozen=True)
class Shaping:
    """How the rows of a log become runs. `read_logs` describes the fields."""

    lag: int | Mapping[str, int] = 0
    skip: int = 0
    centre: bool | Sequence[str] = False
    where: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        lags = self.lag if isinstance(self.lag, Mapping) else {"": self.lag}
        if not all(isinstance(name, str) and _is_rows(lag) for name, lag in lags.items()):
            raise InputError(
                "lag must be a whole number of rows, or map column names to such numbers, as in {response: 12}. "
                f"Got {self.lag!r:.60}."
            )
        if require_count("skip", self.skip, minimum=0) > MAX_ROWS:
            raise InputError(f"skip is too large: {self.skip}.")
        is_list = isinstance(self.centre, list | tuple) and all(isinstance(name, str) for name in self.centre)
        if not is_list and not isinstance(self.centre, bool):
            raise InputError(f"centre must be true, false or a list of column names, got {self.centre!r:.60}.")
        Where(self.where)

    @property
    def names(self) -> list[str]:
        """The columns that `lag` and `centre` name."""
        return [name for option in (self.lag, self.centre) if isinstance(option, Collection) for name in option]

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Shaping":
        """Other entries are ignored, and one that is absent or None has its default."""
        return cls(**{one.name: settings[one.name] for one in fields(cls) if settings.get(one.name) is not None})


def _is_rows(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) <= MAX_ROWS


class Plan:
    """A `Shaping` applied to the components of x, a, xhat, y and u, in that order.

    `columns` has those that are read, and `unread` the labels that are not, which the options may name too.
    """

    def __init__(self, shaping: Shaping, columns: Columns, unread: Sequence[str], observed: str) -> None:
        self.components = [(role, index) for role in VECTORS for index in range(len(columns.names(role)))]
        names = [normalised(columns.names(role)[index]) for role, index in self.components]
        roles = [role for role, _ in self.components]
        if isinstance(shaping.lag, Mapping):
            _require_among("lag", list(shaping.lag), [*names, *unread])
            given = {normalised(name): int(lag) for name, lag in shaping.lag.items()}
            self.lags, used = [given.get(name, 0) for name in names], list(given.values())
        else:
            if shaping.lag and observed not in roles:
                raise InputError("A plain lag moves the actions, and the log has none. Write lag={COLUMN: ROWS}.")
            self.lags, used = [int(shaping.lag) * (role == observed) for role in roles], [int(shaping.lag)]
        # Rows that each run loses at its start and at its end, counted in the columns that have no lag.
        self.ahead, self.behind, self.skip = -min([0, *used]), max([0, *used]), int(shaping.skip)
        if isinstance(shaping.centre, bool):
            self.centred = [shaping.centre and role in ("x", "a", "y") for role in roles]
        else:
            # xhat has no origin of its own.
            _require_among(
                "centre", shaping.centre, [n for n, r in zip(names, roles, strict=True) if r != "xhat"] + [*unread]
            )
            chosen = set(map(normalised, shaping.centre))
            self.centred = [name in chosen and role != "xhat" for name, role in zip(names, roles, strict=True)]

    def is_centred(self, role: str, index: int) -> bool:
        return (role, index) in self.components and self.centred[self.components.index((role, index))]

    @property
    def is_idle(self) -> bool:
        return not (self.ahead or self.behind or self.skip or any(self.centred))


def _require_among(option: str, given: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in given if normalised(name) not in map(normalised, known)]:
        raise InputError(
            f"{option} names '{unknown[0]}', but can name only these mapped columns: "
            f"{', '.join(dict.fromkeys(known)):.300}."
        )


class Store(Protocol):
    def __getitem__(self, positions: np.ndarray, /) -> np.ndarray: ...


class Shaped:
    """The rows that a `Plan` leaves, numbered run after run. Indexing gives their values, (rows, width).

    `store` holds the rows as they were read, each run's `lengths` of them from its place in `starts`. A last column
    that the plan does not know, the time since the row before, stays as it is.
    """

    def __init__(
        self, plan: Plan, store: Store, width: int, starts: np.ndarray, lengths: np.ndarray, run_ids: Sequence[str]
    ) -> None:
        self._store, self._first = store, plan.ahead + plan.skip
        lost = self._first + plan.behind
        self.runs = np.flatnonzero(lengths > lost)  # their numbers in the log
        _point_out_short(lengths, lost, run_ids)
        self.lengths, self._sources = lengths[self.runs] - lost, starts[self.runs] + self._first
        self.starts, self.rows = self.lengths.cumsum() - self.lengths, int(self.lengths.sum())
        self._numbers = np.full(len(lengths), -1)
        self._numbers[self.runs] = np.arange(len(self.runs))
        self._lags = np.array(plan.lags + [0] * (width - len(plan.lags)))
        self.origins: dict[tuple[str, int], np.ndarray] = {}  # the means that are subtracted, one for each run
        self._moved: dict[int, np.ndarray] = {}
        if centred := np.flatnonzero(plan.centred).tolist():
            self.origins = dict(zip((plan.components[column] for column in centred), self._means(centred), strict=True))
            # xhat moves with x, so that the attacker's error stays what it was.
            keys = [("x" if role == "xhat" else role, index) for role, index in plan.components]
            self._moved = {column: self.origins[key] for column, key in enumerate(keys) if key in self.origins}

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        runs = self.run_of(positions)
        sources = positions + (self._sources - self.starts)[runs]
        first, *others = np.unique(self._lags)
        values = self._store[sources + first]
        for lag in others:
            values[:, self._lags == lag] = self._store[sources + lag][:, self._lags == lag]
        for column, origins in self._moved.items():
            values[:, column] -= origins[runs]
        return values

    def padded(self, runs: np.ndarray, start: int, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Up to `steps` rows of these runs from row `start`: their values, their lengths and their positions."""
        lengths = np.minimum(self.lengths[runs] - start, steps)
        offsets = np.arange(lengths.max())
        active = offsets < lengths[:, None]
        positions = (self.starts[runs, None] + start + offsets)[active]
        values = np.full((*active.shape, len(self._lags)), np.nan)
        values[active] = self[positions]
        return values, lengths, positions

    def run_of(self, positions: np.ndarray) -> np.ndarray:
        return self.starts.searchsorted(positions, side="right") - 1

    def positions(self, runs: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Of the log's rows, which the columns with no lag stand for. -1 for a row that is left out."""
        numbers, rows = self._numbers[runs], steps - self._first
        return np.where((numbers >= 0) & (rows >= 0) & (rows < self.lengths[numbers]), self.starts[numbers] + rows, -1)

    def _means(self, columns: list[int]) -> np.ndarray:
        """(columns, runs), over the values that are there. It is 0 where none is."""
        sums, counts = np.zeros((2, len(self.runs), len(columns)))
        size = max(BLOCK_CELLS // len(self._lags), 16)
        for start in range(0, self.rows, size):
            positions = np.arange(start, min(start + size, self.rows))
            values, (runs, firsts) = self[positions][:, columns], np.unique(self.run_of(positions), return_index=True)
            sums[runs] += np.add.reduceat(np.nan_to_num(values), firsts)
            counts[runs] += np.add.reduceat(~np.isnan(values), firsts, dtype=float)
        return (sums / counts.clip(1)).T


def _point_out_short(lengths: np.ndarray, lost: int, run_ids: Sequence[str]) -> None:
    short = np.flatnonzero(lengths <= lost)
    if len(short) == len(lengths):
        raise InputError(f"lag and skip take {lost:,} rows from each run, and the longest has only {lengths.max():,}.")
    if len(short):
        names = ", ".join(f"'{run_ids[run]}'" for run in short[:5]) + ", ..." * (len(short) > 5)
        message = f"lag and skip take {lost:,} rows from each run, which leaves out {len(short):,} of them: {names}"
        warnings.warn(message, stacklevel=2)
