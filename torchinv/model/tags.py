"""What is known of each run as a whole, such as its condition or its subject."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from torchinv.core.errors import InputError

Tag = int | float | str
AND, BETWEEN = "+", "/"  # "subject+trial" names two columns as one, whose values are such as "ann/3"


class Tags(Mapping[str, tuple[Tag, ...]]):
    """One number or text per run under each name. Spaces around a name and its letter case do not matter.

    `varying` says where each of a log's other columns changes within a run.
    """

    def __init__(self, columns: Mapping[str, Any] | None = None, varying: Mapping[str, str] | None = None) -> None:
        self.varying = {name.strip().casefold(): place for name, place in (varying or {}).items()}
        given = {} if columns is None else columns
        if not hasattr(given, "items") or not all(isinstance(name, str) for name in given):
            raise InputError(f"tags must map names to one value per run, as in {{'subject': [1, 2]}}: {given!r:.60}")
        self._columns = {name: _values(name, values) for name, values in given.items()}

    def __getitem__(self, name: str) -> tuple[Tag, ...]:
        if name in self._columns:
            return self._columns[name]
        for own, values in self._columns.items():
            if own.strip().casefold() == str(name).strip().casefold():
                return values
        if AND in str(name):
            return tuple(
                BETWEEN.join(map(str, run)) for run in zip(*map(self.__getitem__, name.split(AND)), strict=True)
            )
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __hash__(self) -> int:
        return hash(frozenset(self._columns.items()))

    def __repr__(self) -> str:
        return repr(self._columns)


def as_one_name(names: Any) -> Any:
    """A list of column names as the one that stands for them together. Anything else stays as it is."""
    is_list = isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)
    return AND.join(names) if is_list else names


def checked_tags(given: Mapping[str, Any] | None, runs: int) -> Tags:
    tags = given if isinstance(given, Tags) else Tags(given)
    for name, values in tags.items():
        if len(values) == runs:
            continue
        if tags is given:  # `dataclasses.replace` has put other runs in place of those that the tags describe.
            return Tags()
        raise InputError(f"The tag '{name}' needs one value for each of the {runs} runs, but has {len(values)}.")
    return tags


def required(tags: Mapping[str, Sequence[Tag]], name: str, owner: str) -> Sequence[Tag]:
    if name not in tags:
        for part in (name, *name.split(AND)):
            if place := _varying(tags).get(part.strip().casefold()):
                raise InputError(
                    f"{owner} need one value of {part!r} in each run. {place} Correct that, or name the columns that "
                    "tell the runs apart in data.columns.run."
                )
        raise InputError(
            f"{owner} have no tag {name!r}, but only: {', '.join(tags) or 'none':.200}. A log needs a column of that "
            "name, which has the same value in all rows of a run, and is never empty. Runs made in Python need "
            f"tags={{{name!r}: [one value per run]}}."
        )
    return tags[name]


def of_runs(tags: Mapping[str, Sequence[Tag]], runs: Sequence[int]) -> Tags:
    return Tags({name: [values[run] for run in runs] for name, values in tags.items()}, _varying(tags))


def joined(parts: Sequence[Mapping[str, Sequence[Tag]]]) -> Tags:
    """Those that all parts have."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return Tags({name: [value for part in parts for value in part[name]] for name in names})


def _varying(tags: Mapping[str, Sequence[Tag]]) -> Mapping[str, str]:
    return tags.varying if isinstance(tags, Tags) else {}


def _values(name: str, given: Any) -> tuple[Tag, ...]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str | bytes | Mapping | set) or not isinstance(given, Iterable):
        raise InputError(f"The tag '{name}' must be a list with one value per run, got {given!r:.60}.")
    return tuple(_value(name, value) for value in given)


def _value(name: str, value: Any) -> Tag:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if not isinstance(value, int | str):
        raise InputError(f"The tag '{name}' must hold finite numbers or text, but has {value!r:.60}.")
    return value
