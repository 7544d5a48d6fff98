"""Parquet files."""

import json
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from torchinv.core.errors import InputError
from torchinv.data.table import BLOCK_CELLS, Cells, Opener, Source, normalised

TIME_LIKE = re.compile("time|stamp|date", re.IGNORECASE)


class Parquet(Source):
    def __init__(self, file: Opener, expected: Collection[str], time_column: str | None) -> None:
        import pyarrow

        with _opened(file) as content:
            schema, rows = content.schema_arrow, content.metadata.num_rows
        super().__init__(file, schema.names, expected)
        self.has_rows, self._types = rows > 0, schema.types
        indices = (schema.pandas_metadata or {}).get("index_columns", []) if rows else []
        ranges = [index for index in indices if isinstance(index, dict) and index["name"] is not None]
        for index in ranges:
            self._add_range(index, rows, expected)
        if time_column and time_column not in self:
            fields = [field for field in schema if field.name in indices]
            fields += [pyarrow.field(str(index["name"]), "int64") for index in ranges]
            self._find_time([field for field in fields if normalised(field.name) not in expected], time_column)

    def _add_range(self, index: dict[str, Any], rows: int, expected: Collection[str]) -> None:
        """pandas saves an evenly spaced index as a note, not as a column."""
        name, values = str(index["name"]), range(index["start"], index["stop"], index["step"])
        if len(values) == rows:
            self.add_column(name, partial(_from_range, values))
        elif normalised(name) in expected and name not in self:
            raise InputError(
                f"{self.path} has lost its pandas index '{name}', since it holds only some rows of the table. "
                "Save the table after reset_index(), or with index=True."
            )

    def _find_time(self, indices: list[Any], column: str) -> None:
        """An index of dates or durations is the time, whatever its name."""
        from pyarrow import types

        timed = [field.name for field in indices if types.is_temporal(field.type) or _period(field)]
        if len(timed) == 1 and column == "t":
            self.rename(timed[0], column)
            return
        for field in indices:
            if field.name in timed or types.is_floating(field.type) or TIME_LIKE.search(field.name):
                advice = f"If it is the time, set data.columns.time={field.name}"
                warnings.warn(f"{self.path}: the pandas index '{field.name}' is not read. {advice}", stacklevel=2)

    def _is_plain(self, index: int) -> bool:
        from pyarrow import types

        kind = self._types[index]
        kind = kind.value_type if types.is_dictionary(kind) else kind
        is_text = types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)
        is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
        is_date = types.is_date(kind) or (types.is_timestamp(kind) and not kind.tz)  # A zone is slow to spell out.
        return bool(is_text or is_number or types.is_boolean(kind) or is_date)

    def _blocks(self, indices: list[int]) -> Iterator[tuple[Sequence[int], list[Cells]]]:
        titles, row = [self.titles[index] for index in indices], 1
        with _opened(self.file) as content:
            size, schema = max(BLOCK_CELLS // max(len(titles), 1), 16), content.schema_arrow
            for batch in content.iter_batches(size, columns=list(dict.fromkeys(titles)), use_threads=False):
                yield range(row, row + len(batch)), [_cells(batch[title], schema.field(title)) for title in titles]
                row += len(batch)


@contextmanager
def _opened(file: Opener) -> Iterator[Any]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    with file.open() as stream:
        try:
            yield ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"{file.path} is cut off or damaged: {str(error).strip():.200}") from error


def _from_range(values: range, places: Sequence[int]) -> np.ndarray:
    return values.start + values.step * (np.array(places) - 1)


def _cells(column: Any, field: Any) -> Cells:
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if frequency := _period(field):
        return _period_starts(getattr(column, "storage", column), frequency)
    if types.is_timestamp(column.type) and column.type.tz:
        return _with_offsets(column)
    if types.is_boolean(column.type) and column.null_count:
        column = column.cast("float64")
    if types.is_time(column.type):
        column = column.cast("string")
    if types.is_primitive(column.type):
        values: np.ndarray = column.to_numpy(zero_copy_only=False)
        if values.dtype != object:
            return values
    return [
        "" if cell is None else cell.decode("utf-8", "backslashreplace") if isinstance(cell, bytes) else str(cell)
        for cell in column.to_pylist()
    ]


def _with_offsets(column: Any) -> list[str]:
    """Local times with their offsets from UTC, such as 2024-01-02T10:00:00+09:00."""
    utc = column.to_numpy(zero_copy_only=False)
    local = column.to_pandas().dt.tz_localize(None).to_numpy()
    offsets = np.nan_to_num((local - utc) / np.timedelta64(1, "m")).astype(int)
    zones = {n: f"{'-' if n < 0 else '+'}{abs(n) // 60:02}:{abs(n) % 60:02}" for n in set(offsets.tolist())}
    texts = (utc + offsets.astype("m8[m]")).astype(str).tolist()
    return ["" if text == "NaT" else text + zones[n] for text, n in zip(texts, offsets.tolist(), strict=True)]


def _period(field: Any) -> str | None:
    """The frequency of pandas's periods. pyarrow knows their type only once pandas has registered it."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(notes[b"ARROW:extension:metadata"])["freq"])
    return getattr(field.type, "freq", None)


def _period_starts(ordinals: Any, frequency: str) -> np.ndarray:
    import pandas as pd

    counts = ordinals.fill_null(np.iinfo(np.int64).min).to_numpy()  # which pandas reads as NaT
    return pd.PeriodIndex(pd.arrays.PeriodArray(counts, pd.PeriodDtype(frequency))).to_timestamp().to_numpy()
