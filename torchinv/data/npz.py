"""NPZ files. An array is a column, a matrix (rows, components), or a batch (runs, steps, components)."""

import math
import warnings
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy

from torchinv.core.errors import InputError
from torchinv.core.limits import MAX_DIM, MAX_FILE_BYTES, require_bytes
from torchinv.data.columns import VECTORS
from torchinv.data.table import BLOCK_CELLS, Cells, Opener, Source, normalised


class Array(NamedTuple):
    name: str
    shape: tuple[int, ...]
    is_column_major: bool
    dtype: np.dtype
    offset: int  # of the values, past the header


class Column(NamedTuple):
    title: str
    array: Array | None  # None numbers the runs of a batch
    part: int | str | None = None  # a component, or a field of a structured array


class Npz(Source):
    def __init__(self, file: Opener, expected: Collection[str], run_column: str | None) -> None:
        with _opened(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_bytes(f"{file.path} unpacks to", size, MAX_FILE_BYTES, "Split it by run.")
            arrays = [_described(archive, name) for name in archive.namelist() if name.endswith(".npy")]
        if not arrays:
            raise InputError(f"{file.path} is a zip file with no arrays. Save a spreadsheet as CSV.")
        vectors = [a for a in arrays if normalised(a.name) in VECTORS or f"{normalised(a.name)}0" in expected]
        self.batch = next((array.shape[:2] for array in vectors if len(array.shape) == 3), None)
        self.lengths = next((array for array in arrays if normalised(array.name) == "lengths"), None)
        self.run_column, self.expected = run_column and normalised(run_column), expected
        names = {normalised(array.name) for array in arrays}
        if "dt" in names and "dt" not in expected and "t" not in names:
            warnings.warn(f"{file.path}: 'dt' is not read. Save its cumulative sum as the time, 't'.", stacklevel=2)
        self.columns = [column for array in arrays for column in self._columns(array, expected, names)]
        if self.batch and self.run_column and self.run_column not in names:
            self.columns.append(Column(self.run_column, None))
        super().__init__(file, [column.title for column in self.columns], expected)
        mapped = (column.array for column, name in zip(self.columns, self.header, strict=True) if name in expected)
        self.shape = self.batch or next((array.shape[:1] for array in mapped if array and array.shape), None)
        self.has_rows = not all(0 in array.shape[:2] for array in vectors or arrays)

    def _columns(self, array: Array, expected: Collection[str], taken: Collection[str]) -> list[Column]:
        name, axes = normalised(array.name), 2 if self.batch else 1
        if array.dtype.names:
            return [Column(field, array, field) for field in array.dtype.names]
        if len(array.shape) == axes + 1 and name not in expected and array.shape[-1] <= MAX_DIM:
            return [Column(f"{array.name}{index}", array, index) for index in range(array.shape[-1])]
        is_only_component = name in VECTORS and name not in expected and f"{name}0" not in taken
        return [Column(array.name + "0" * is_only_component, array)]

    def _is_plain(self, index: int) -> bool:
        _, array, part = self.columns[index]
        if array is None:
            return True
        dtype = array.dtype[part] if isinstance(part, str) else array.dtype
        fits = array.shape == self.shape or self._is_per_run(array)
        return fits and dtype.kind in "biufSUM" and not array.dtype.hasobject and array is not self.lengths

    def _is_per_run(self, array: Array) -> bool:
        """One value for the whole file, or one for each run of a batch."""
        name, is_each = normalised(array.name), self.batch and array.shape == self.batch[:1]
        return bool(is_each and name == self.run_column) or (name not in self.expected and (is_each or not array.shape))

    def _blocks(self, indices: list[int]) -> Iterator[tuple[Sequence[int], list[Cells]]]:
        columns = [self.columns[index] for index in indices]
        arrays = list(dict.fromkeys(column.array for column in columns))
        shape = self.batch or next((array.shape[:1] for array in arrays if array and array.shape), (1,))
        size = max(BLOCK_CELLS // len(columns), 16)
        with _opened(self.file) as archive:
            readers = [self._rows(archive, array, shape, size) for array in arrays]
            lengths = self._run_lengths(archive)
            for start, values in zip(range(0, math.prod(shape), size), zip(*readers, strict=True), strict=True):
                blocks, rows = dict(zip(arrays, values, strict=True)), np.arange(start, start + len(values[0]))
                kept = slice(None) if lengths is None else rows % shape[1] < lengths[rows // shape[1]]
                yield (rows[kept] + 1).tolist(), [self._part(blocks[c.array], c)[kept] for c in columns]

    def _rows(self, archive: ZipFile, array: Array | None, shape: tuple[int, ...], size: int) -> Iterator[np.ndarray]:
        """`array` for `size` rows of the log at a time."""
        count = math.prod(shape)
        blocks = (np.arange(start, min(start + size, count)) for start in range(0, count, size))
        if array is None:
            return (rows // shape[1] for rows in blocks)
        if self._is_per_run(array):
            values = self._whole(archive, array).reshape(-1)
            return (values[rows // (count // len(values))] for rows in blocks)
        if self.batch and array.shape == shape[1:]:  # such as times that all runs share
            shared = self._whole(archive, array)
            return (shared[rows % shape[1]] for rows in blocks)
        if array.shape[: len(shape)] != shape:
            raise InputError(f"{self.path}: '{array.name}' has shape {array.shape}, but the rows have shape {shape}.")
        rest = array.shape[len(shape) :]
        if array.is_column_major:
            whole = self._whole(archive, array)
            return (whole[np.unravel_index(rows, shape)] for rows in blocks)
        self._require_plain(array)
        member, row_bytes = archive.open(f"{array.name}.npy"), math.prod(rest) * array.dtype.itemsize
        member.seek(array.offset)
        return (np.frombuffer(member.read(len(r) * row_bytes), array.dtype).reshape(len(r), *rest) for r in blocks)

    def _part(self, block: np.ndarray, column: Column) -> np.ndarray:
        part = column.part
        values = block if part is None else block[part] if isinstance(part, str) else block[:, part]
        if values.size != len(values):
            raise InputError(
                f"{self.path}: '{column.title}' has several numbers in each row. Name them one by one in "
                f"data.columns, as {column.title}0, {column.title}1 and so on."
            )
        if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
            raise InputError(f"{self.path}: '{column.title}' is {values.dtype}, which has no fixed length in seconds.")
        return values.reshape(-1)

    def _run_lengths(self, archive: ZipFile) -> np.ndarray | None:
        if not self.batch or not self.lengths:
            return None
        lengths, (runs, steps) = self._whole(archive, self.lengths), self.batch
        if lengths.shape != (runs,) or lengths.dtype.kind not in "iu" or not all(0 < n <= steps for n in lengths):
            raise InputError(f"{self.path}: 'lengths' must be {runs} whole numbers from 1 to {steps}.")
        return lengths

    def _whole(self, archive: ZipFile, array: Array) -> np.ndarray:
        self._require_plain(array)
        with archive.open(f"{array.name}.npy") as member:
            return npy.read_array(member, allow_pickle=False)

    def _require_plain(self, array: Array) -> None:
        if array.dtype.hasobject:
            raise InputError(
                f"{self.path}: '{array.name}' holds Python objects, and reading those can run code. "
                "Save it with .astype(str) or .astype(float)."
            )


@contextmanager
def _opened(file: Opener) -> Iterator[ZipFile]:
    try:
        with file.open() as stream, ZipFile(stream) as archive:
            yield archive
    except InputError:
        raise
    except (BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise InputError(f"{file.path} is cut off or damaged: {error!s:.200}") from error


def _described(archive: ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        return Array(name.removesuffix(".npy"), *read_header(member), member.tell())
