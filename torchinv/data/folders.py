"""Finds the files of a log, and which of them are parts of one table."""

import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from torchinv.core.errors import InputError
from torchinv.data.columns import Columns
from torchinv.data.delimited import EmptyFileError
from torchinv.data.files import BINARY_SUFFIXES, PARQUET_SUFFIXES, TEXT_SUFFIXES, open_source
from torchinv.data.table import Source, as_number, normalised

MARKERS = ("_SUCCESS", "_metadata", "_common_metadata")
RANDOM_NAME = re.compile(r"[0-9a-f]{32}")
PART_NAME = re.compile(rf"part[-.]\d|{RANDOM_NAME.pattern}-\d")  # as Spark, Dask and pyarrow name them
PARTITION_FILE = re.compile(r"(data_?)?\d*")  # as DuckDB and Polars name them
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Member(NamedTuple):
    """A file of a log."""

    path: Path
    name: str  # its path within the log
    run_id: str  # of its rows, if no column gives one
    run_key: str  # is shared by files whose rows are then one run
    table: Path  # the folder of the table that it is a part of, or its own path
    keys: dict[str, str]  # the columns that its folders give it, as in run=3/

    @property
    def is_part(self) -> bool:
        return self.table != self.path


def log_files(path: Path) -> list[Member]:
    """In name order, with the parts of a table together, and part-2 before part-10."""
    if not path.exists():
        raise InputError(f"No such file or folder: {path}")
    if not path.is_dir():
        return [Member(path, path.name, path.stem, "", path, {})]
    files = list(_files_under(path, ()))
    if not files:
        raise InputError(f"The folder {path} has no CSV, TSV, NPZ or Parquet files.")
    # Beside text logs, a binary file is often a copy of one of them, or no log at all.
    logs = [file for file in files if file.suffix.lower() in TEXT_SUFFIXES] or files
    if others := sorted(set(files) - set(logs)):
        names = ", ".join(file.relative_to(path).as_posix() for file in others)
        warnings.warn(f"{path} has text logs, so its other files are left out: {names:.200}", stacklevel=2)
    return sorted((_member(file, path) for file in logs), key=lambda member: (member.table, _natural(member.name)))


def _files_under(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if folder.resolve() in above:  # a link back
        return
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    folders = [entry for entry in entries if entry.is_dir() and not entry.name.startswith("_")]
    files = [
        entry for entry in entries if entry.suffix.lower() in TEXT_SUFFIXES + BINARY_SUFFIXES and not entry.is_dir()
    ]
    yield from files
    # Beside logs, a folder is more likely to hold results than more logs.
    taken = [inner for inner in folders if not files or inner.suffix.lower() in PARQUET_SUFFIXES]
    if partitions := [inner.name for inner in folders if "=" in inner.name and inner not in taken]:
        names = ", ".join(partitions)
        warnings.warn(f"{folder} has logs of its own, so its folders are left out: {names:.200}", stacklevel=2)
    for inner in taken:
        yield from _files_under(inner, (*above, folder.resolve()))


def _member(file: Path, root: Path) -> Member:
    inside, folder = file.relative_to(root), file.parent
    pairs = [name.split("=", 1) for name in inside.parent.parts if "=" in name]
    keys = {unquote(key): "" if value == NO_VALUE else unquote(value) for key, value in pairs}
    table = folder
    while table != root and "=" in table.name:
        table = table.parent
    if table != folder:
        is_numbered = bool(PART_NAME.match(file.name) or PARTITION_FILE.fullmatch(file.stem))
    else:
        is_numbered = file.suffix.lower() in PARQUET_SUFFIXES and bool(PART_NAME.match(file.name))
        is_marked = file.suffix.lower() in PARQUET_SUFFIXES and any((folder / name).exists() for name in MARKERS)
        table = folder if is_numbered or is_marked else file
    run_id = inside.parent if is_numbered and folder != root else inside.with_suffix("")
    return Member(file, inside.as_posix(), run_id.as_posix(), str(folder if is_numbered else file), table, keys)


def open_members(members: list[Member], columns: Columns, encoding: str | None) -> dict[Source, Member]:
    """The files that have rows, in the order in which to read them. A lone file is kept, and fails when read."""
    sources, empty = {}, []
    for member in members:
        try:
            source = open_source(member.path, columns, encoding)
        except EmptyFileError:
            if len(members) == 1:
                raise
            empty.append(member)  # even a part of no rows has a header, so this one was cut off
            continue
        if source.has_rows or len(members) == 1:
            sources[source] = member
            for key, value in member.keys.items():
                source.add_column(key, partial(_repeated, value))
        elif not member.is_part:
            empty.append(member)
    if not sources:
        raise InputError(f"{members[0].path} has no rows, nor has any other file of the log.")
    if empty:
        names = ", ".join(str(member.path) for member in empty)
        warnings.warn(f"Files with no rows are left out: {names:.400}", stacklevel=2)
    ordered = []
    for _, neighbours in groupby(sources, lambda source: (sources[source].table, source.path.parent)):
        ordered += _in_time_order({source: sources[source] for source in neighbours}, columns)
    return {source: sources[source] for source in ordered}


def _repeated(value: str, places: Sequence[int]) -> list[str]:
    return [value] * len(places)


def _in_time_order(parts: dict[Source, Member], columns: Columns) -> list[Source]:
    """The parts in one folder. Each write adds some under a random name, which says nothing about their order."""
    column = next((name for name in (columns.time, columns.step) if name and all(name in s for s in parts)), None)
    has_one_run = normalised(columns.run or "") in map(normalised, next(iter(parts.values())).keys)
    if len(parts) == 1 or not column or not (has_one_run or all(RANDOM_NAME.match(s.path.name) for s in parts)):
        return list(parts)
    starts = {source: next(source.tables([column])).text(column)[0] for source in parts}
    if all(ISO_DATE.match(start) for start in starts.values()):
        return sorted(parts, key=starts.__getitem__)
    return sorted(parts, key=lambda source: as_number(starts[source]) or 0)


def _natural(name: str) -> list[tuple[str, int]]:
    return [(text, int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", name)]
