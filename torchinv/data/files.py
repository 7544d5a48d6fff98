"""Finds the files of a log, and tells their formats apart."""

import io
import warnings
from pathlib import Path
from typing import BinaryIO

from torchinv.core.errors import InputError
from torchinv.core.limits import MAX_FILE_BYTES, MAX_HELD_BYTES, require_bytes
from torchinv.data.columns import Columns
from torchinv.data.delimited import Delimited
from torchinv.data.npz import Npz
from torchinv.data.parquet import Parquet
from torchinv.data.table import Source, normalised

TEXT_SUFFIXES = (".csv", ".tsv")
BINARY_SUFFIXES = (".npz", ".parquet", ".pq")


class LogFile:
    """Can be opened again and again. A pipe cannot, so its content is kept."""

    def __init__(self, path: Path) -> None:
        require_bytes(f"{path} has", path.stat().st_size, MAX_FILE_BYTES, "Split it by run.")
        self.path, self.content = path, None if path.is_file() else _drained(path)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)


def log_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"No such file or folder: {path}")
    if not path.is_dir():
        return [path]
    suffixes = TEXT_SUFFIXES + BINARY_SUFFIXES
    files = [p for p in path.iterdir() if p.suffix.lower() in suffixes and not p.name.startswith(".")]
    if not files:
        raise InputError(f"The folder {path} has no CSV, TSV, NPZ or Parquet files.")
    # Beside text logs, a binary file is often a copy of one of them, or no log at all.
    logs = [file for file in files if file.suffix.lower() in TEXT_SUFFIXES] or files
    if others := sorted(set(files) - set(logs)):
        names = ", ".join(file.name for file in others)
        warnings.warn(f"{path} has text logs, so its other files are left out: {names:.200}", stacklevel=2)
    return sorted(logs)


def open_source(path: Path, columns: Columns, encoding: str | None) -> Source:
    """`columns` spells out every name that the file must have."""
    file = LogFile(path)
    expected = {normalised(name) for name in (columns.run, columns.step, columns.time, *columns.required()) if name}
    with file.open() as stream:
        signature = stream.read(5)
    if signature.startswith((b"PK\3\4", b"PK\5\6")):
        return Npz(file, expected, columns.run)
    if signature.startswith(b"PAR1") and signature[4:] not in b",;\t| _":  # not a column called PAR1
        return Parquet(file, expected)
    return Delimited(file, expected, encoding)


def _drained(path: Path) -> bytes:
    content = io.BytesIO()
    with path.open("rb") as stream:
        while content.write(stream.read(2**24)):
            require_bytes(f"{path} has over", content.tell(), MAX_HELD_BYTES, "Save it to a file first.")
    return content.getvalue()
