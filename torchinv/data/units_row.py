"""Tells a row of units under a header from a bad row of data."""

import re
from collections.abc import Sequence

from torchinv.data.durations import UNIT_NAMES
from torchinv.data.table import as_number

PREFIXED = "m|s|g|rad|Hz|N|Pa|bar|V|A|W|J|T|G|K|L|l|Wh|Ah|Nm|Ohm|\N{GREEK CAPITAL LETTER OMEGA}|mol"
WORDS = (
    "degs?|degrees?|deg[cf]|radians?|meters?|metres?|ft|feet|inch|mi|nmi?|kts?|kn|knots?|mph|kph|kmh|mps|fps|rpm|rps"
    "|px|pixels?|counts?|dbm?|psi|ppm|pwm|gauss|percent|unitless|utc"
)
SYMBOL = rf"(?:[numcdhkM\u00b5\u03bc]?(?:{PREFIXED})|(?i:{WORDS}|{'|'.join(UNIT_NAMES)})|°[CFNE]?|℃|%)"
POWER = rf"{SYMBOL}(?:(?:\^|\*\*)?-?\d|[²³])?"
UNIT = re.compile(rf"(?:1/)?{POWER}(?:[/*·. ]{POWER})*")
BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
NUMERIC_START = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d(?!/[^\W\d])")  # numbers and dates, but not 1/s


def units_in(header: Sequence[str], row: Sequence[str], next_row: Sequence[str]) -> dict[str, str]:
    """Each column's unit, or nothing if `row` is data.

    A row of units holds no number but a dimensionless 1, and has a known or bracketed unit above some number.
    Or it has only dashes, for no unit at all.
    """
    cells = [cell.strip().lstrip("#").strip() for cell in row]
    if {cell for cell in cells if cell} == {"-"}:
        return dict.fromkeys(header, "-")
    units, known, ones = {}, 0, 0
    for name, cell, below in zip(header, cells, next_row or ["0"] * len(header), strict=False):
        if not name:  # such as pandas's row numbers
            continue
        brackets = BRACKETED.fullmatch(cell)
        units[name] = unit = cell[1:-1].strip() if brackets else cell
        if unit != "1" and NUMERIC_START.match(unit) and (not brackets or as_number(unit) is not None):
            return {}
        ones += cell == "1"
        is_unit = UNIT.fullmatch(unit) or (brackets and unit)
        known += bool(is_unit and as_number(cell) is None and (NUMERIC_START.match(below.strip()) or not below.strip()))
    return units if known > ones else {}
