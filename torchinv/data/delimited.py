"""CSV and TSV files, as people save them."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice

from torchinv.core.errors import InputError
from torchinv.data.table import BLOCK_CELLS, Cells, Opener, Source, column_names
from torchinv.data.units_row import units_in

DELIMITERS = ",;\t|"
COMMENT_MARKS = ("#", "%", "//")
HEADER_SEARCH_LINES = 50  # apart from comments and empty lines
MAX_LINES_ABOVE_HEADER = 10_000
MAX_LINE_LENGTH = 2**24
FALLBACK_ENCODING = "cp1252"
# UTF-32 comes first, since its little-endian mark starts like UTF-16's.
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


class EmptyFileError(InputError):
    """A file with not even a header."""


class Delimited(Source):
    """The header is the early line that has most of the `expected` names."""

    place = "line"

    def __init__(self, file: Opener, expected: Collection[str], encoding: str | None) -> None:
        self.file, self.path = file, file.path
        known = _marked_encoding(file) or encoding or ("utf-8" if _is_utf8(file) else None)
        # Numbers are the same in every code page, so a guess can only garble names.
        self.encoding, self.guessed_encoding = known or FALLBACK_ENCODING, None if known else FALLBACK_ENCODING
        self.start, self.delimiter = self._find_header(expected)
        self.decimal_comma = self.delimiter != ","
        with closing(self._rows()) as rows:
            super().__init__(file, next(rows)[1], expected)
            top = list(islice(((line, row) for line, row in rows if any(map(str.strip, row))), 2))
        self.stored_header, self.has_rows, self.units_line = list(self.header), bool(top), None
        self.units = units_in(self.header, top[0][1], top[1][1] if top[1:] else []) if top else {}
        if self.units:
            (self.units_line, row), self.has_rows = top[0], len(top) > 1
            warnings.warn(
                f"{self.path}, line {self.units_line}: '{self.delimiter.join(row):.80}' is skipped as a row of units. "
                "Only times are converted.",
                stacklevel=2,
            )

    def _lines(self) -> Iterator[str]:
        errors = "backslashreplace" if self.guessed_encoding else "strict"
        with io.TextIOWrapper(self.file.open(), self.encoding, errors, newline="") as text:
            try:
                for number, line in enumerate(iter(partial(text.readline, MAX_LINE_LENGTH), ""), start=1):
                    if "\0" in line or len(line) == MAX_LINE_LENGTH:
                        raise InputError(
                            f"{self.path}, line {number}: this is not the text of a table. Logs are CSV, TSV, NPZ or "
                            "Parquet files."
                        )
                    yield line
            except UnicodeError as error:
                raise InputError(
                    f"{self.path} is cut off, or is not {self.encoding} text. Name its encoding in data.encoding."
                ) from error

    def _find_header(self, expected: Collection[str]) -> tuple[int, str]:
        candidates, plain_lines = {}, 0
        for start, line in enumerate(islice(self._lines(), MAX_LINES_ABOVE_HEADER)):
            if not line.strip():
                continue
            is_plain = not line.lstrip().startswith(COMMENT_MARKS) or line.lower().startswith("%time")
            for delimiter in DELIMITERS:
                cells = _cells(line, delimiter)
                found = len(set(column_names(cells, expected)).intersection(expected))
                candidates[start, delimiter] = found, is_plain, len(cells)
            plain_lines += is_plain
            if plain_lines == HEADER_SEARCH_LINES:
                break
        if not candidates:
            raise EmptyFileError(f"{self.path} is empty.")
        return max(candidates, key=candidates.__getitem__)

    def _rows(self) -> Generator[tuple[int, list[str]], None, None]:
        lines = islice(self._lines(), self.start, None)
        reader, line = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True), self.start
        try:
            for row in reader:
                line = self.start + reader.line_num
                yield line, row
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line + 1}: not a valid CSV row: {error}.") from error

    def _filled_rows(self) -> Iterator[tuple[int, list[str]]]:
        width = len(self.stored_header)
        named = max((index + 1 for index, name in enumerate(self.stored_header) if name), default=0)
        for line, row in islice(self._rows(), 1, None):
            if not any(map(str.strip, row)) or line == self.units_line:
                continue
            if len(row) != width and (len(row) < named or any(map(str.strip, row[width:]))):
                raise InputError(f"{self.path}, line {line}: {len(row)} cells, but the header has {width}.")
            yield line, row

    def _blocks(self, indices: list[int]) -> Iterator[tuple[Sequence[int], list[Cells]]]:
        rows = self._filled_rows()
        while block := list(islice(rows, max(BLOCK_CELLS // len(self.header), 16))):
            yield [line for line, _ in block], [[row[index] for _, row in block] for index in indices]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # With the wrong delimiter, a wide table is one overlong cell.
        return [line]


def _marked_encoding(file: Opener) -> str | None:
    with file.open() as stream:
        start = stream.read(4)
    for marks, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    return {b"x\0x\0": "utf-16-le", b"\0x\0x": "utf-16-be"}.get(re.sub(b"[^\0]", b"x", start))


def _is_utf8(file: Opener) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with file.open() as stream:
        try:
            for chunk in iter(partial(stream.read, 2**20), b""):
                if "\0" in decoder.decode(chunk):
                    return True  # no table in any encoding, which reading will report
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True
