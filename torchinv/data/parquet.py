"""Parquet files."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchinv.core.errors import InputError
from torchinv.data.table import BLOCK_CELLS, Cells, Opener, Source


class Parquet(Source):
    def __init__(self, file: Opener, expected: Collection[str]) -> None:
        with _opened(file) as content:
            super().__init__(file, content.schema_arrow.names, expected)

    def _blocks(self, indices: list[int]) -> Iterator[tuple[Sequence[int], list[Cells]]]:
        titles, row = [self.titles[index] for index in indices], 1
        with _opened(self.file) as content:
            size = max(BLOCK_CELLS // len(titles), 16)
            for batch in content.iter_batches(size, columns=list(dict.fromkeys(titles)), use_threads=False):
                yield range(row, row + len(batch)), [_cells(batch[title]) for title in titles]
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


def _cells(column: Any) -> Cells:
    from pyarrow import types

    if types.is_primitive(column.type) and not types.is_time(column.type):
        values: np.ndarray = column.to_numpy(zero_copy_only=False)
        if values.dtype != object:
            return values
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]
