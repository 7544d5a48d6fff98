"""Which columns of a log hold what."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchinv.core.errors import InputError
from torchinv.model.tags import as_one_name

VECTORS = ("x", "a", "xhat", "y", "u")
NEEDED = ("x", "a")  # by an inverse filter
LABELS = ("x", "xhat", "y")  # unless the filter needs them


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Column names. Spaces around a name and its letter case do not matter.

    Attributes:
        run: Tells the runs of a file apart. Without it, a file is one run. A list of names, or "subject+trial",
            takes several columns together.
        step: Step numbers, which must rise by one unless there is a time column.
        time: Time in seconds. These three columns are optional under their default names, and None ignores one.
        x, a, xhat, y, u: One name per component. None looks for x0, x1, ... and an empty list reads nothing.
    """

    run: str | None = "run"
    step: str | None = "k"
    time: str | None = "t"
    x: Sequence[str] | None = None
    a: Sequence[str] | None = None
    xhat: Sequence[str] | None = None
    y: Sequence[str] | None = None
    u: Sequence[str] | None = None

    def __post_init__(self) -> None:
        vars(self)["run"] = as_one_name(self.run)
        for role in ("run", "step", "time"):
            if not isinstance(getattr(self, role), str | None):
                raise InputError(f"columns.{role} must be a column name, got {getattr(self, role)!r}.")
        for role in VECTORS:
            names = getattr(self, role)
            if names is not None and not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
                raise InputError(f"columns.{role} must be a list of column names, got {names!r}.")

    def names(self, role: str) -> list[str]:
        return list(getattr(self, role) or ())

    def resolved(self, header: Collection[str], needed: Collection[str] = NEEDED) -> "Columns":
        """These columns, with each None replaced by the numbered names that `header` has."""
        found: dict[str, Any] = {
            role: _numbered(role, header, role in needed) for role in VECTORS if getattr(self, role) is None
        }
        return replace(self, **found)

    def usual_needs(self, header: Collection[str]) -> tuple[str, ...]:
        """A log with measurements and no actions is for a forward filter, and any other for an inverse one.

        That can do without actions if `a` is an empty list, since in a closed loop x shows what the attacker does.
        """
        found = self.resolved(header, ())
        return ("y",) if found.y and not found.a else NEEDED if self.a is None or self.a else ("x",)

    def required(self) -> list[str]:
        renamed = [
            getattr(self, role)
            for role in ("run", "step", "time")
            if getattr(self, role) not in (None, getattr(Columns, role))
        ]
        return renamed + [name for role in VECTORS for name in self.names(role)]


def _numbered(role: str, header: Collection[str], needed: bool) -> list[str]:
    numbers = [name[len(role) :] for name in header if name.startswith(role) and name[len(role) :].isdecimal()]
    # Counting them, rather than stopping at the first gap, turns a gap into a missing-column error.
    return [f"{role}{index}" for index in range(len(numbers) or needed)]
