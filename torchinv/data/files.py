"""Opens a file of a log, and tells the formats apart."""

import io
from pathlib import Path
from typing import BinaryIO

from torchinv.core.limits import MAX_FILE_BYTES, MAX_HELD_BYTES, require_bytes
from torchinv.data.columns import Columns
from torchinv.data.delimited import Delimited
from torchinv.data.npz import Npz
from torchinv.data.parquet import Parquet
from torchinv.data.table import Source, normalised

TEXT_SUFFIXES = (".csv", ".tsv")
PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
BINARY_SUFFIXES = (".npz", *PARQUET_SUFFIXES)


class LogFile:
    """Can be opened again and again. A pipe cannot, so its content is kept."""

    def __init__(self, path: Path) -> None:
        require_bytes(f"{path} has", path.stat().st_size, MAX_FILE_BYTES, "Split it by run.")
        self.path, self.content = path, None if path.is_file() else _drained(path)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)


def open_source(path: Path, columns: Columns, encoding: str | None) -> Source:
    """`columns` spells out every name that the file must have."""
    file = LogFile(path)
    expected = {normalised(name) for name in (columns.run, columns.step, columns.time, *columns.required()) if name}
    with file.open() as stream:
        signature = stream.read(5)
    if signature.startswith((b"PK\3\4", b"PK\5\6")):
        return Npz(file, expected, columns.run)
    if signature.startswith(b"PAR1") and signature[4:] not in b",;\t| _":  # not a column called PAR1
        return Parquet(file, expected, columns.time)
    return Delimited(file, expected, encoding)


def _drained(path: Path) -> bytes:
    content = io.BytesIO()
    with path.open("rb") as stream:
        while content.write(stream.read(2**24)):
            require_bytes(f"{path} has over", content.tell(), MAX_HELD_BYTES, "Save it to a file first.")
    return content.getvalue()
