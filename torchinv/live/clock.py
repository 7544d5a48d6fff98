"""Where a live track stands in time."""

import math
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.core.precision import MAX_ROUNDING

FLOAT32_EPS = float(np.finfo(np.float32).eps)


class Clock(NamedTuple):
    """`dt` and `t` are None until an update gives a time, as they are in a call without `dt`."""

    k: int = 0
    dt: float | None = None
    t: float | None = None  # since the prior
    stamp: Any = None  # the last one given
    since_stamp: float = 0.0

    def advanced(self, filter: Filter, dt: Numbers, stamp: Any) -> "Clock":
        if dt is None and stamp is None and self.t is None:
            return Clock(self.k + 1)
        if stamp is not None:
            stamp = _checked_stamp(stamp, own_step(filter))
            if self.stamp is not None:
                if dt is not None:
                    raise InputError("Give dt or t, not both. Only the first time stamp can come with a dt.")
                dt = self._gap_until(stamp)
        dt = own_step(filter) if dt is None else _seconds("dt", dt)
        if dt < 0:
            raise InputError(f"dt must not be negative, got {dt}.")
        t = dt + (self.k * own_step(filter) if self.t is None else self.t)
        if stamp is None:
            return Clock(self.k + 1, dt, t, self.stamp, self.since_stamp + dt)
        return Clock(self.k + 1, dt, t, stamp)

    def _gap_until(self, stamp: Any) -> float:
        try:
            elapsed = _seconds("t", stamp - self.stamp)
        except TypeError as error:
            raise InputError(f"t is {stamp!r}, which cannot be compared with the last one, {self.stamp!r}.") from error
        if (gap := elapsed - self.since_stamp) < -1e-9 * self.since_stamp:  # A sum of steps has rounding.
            raise InputError(f"t must not go back, but {stamp} is {-gap:.6g} before the last update.")
        return max(gap, 0.0)


def own_step(filter: Filter) -> float:
    """The length of a step that is given none."""
    owner = getattr(filter, "system", None) or getattr(filter, "memory", None)
    return float(getattr(owner, "dt", 0.0)) or 1.0


def _checked_stamp(stamp: Any, step: float) -> Any:
    """Dates and whole numbers stay as they are, so that their differences are exact."""
    if isinstance(stamp, int | np.integer):
        return int(stamp)
    if not isinstance(stamp, date | np.datetime64):
        seconds = _seconds("t", stamp)
        if str(getattr(stamp, "dtype", "")).endswith("float32") and abs(seconds) * FLOAT32_EPS > MAX_ROUNDING * step:
            raise InputError(f"t is {seconds:g} in float32, too coarse for steps of {step:g}. Keep times in float64.")
        return seconds
    if stamp != stamp:
        raise InputError("t must be a time, got NaT.")
    return stamp


def _seconds(name: str, value: Numbers) -> float:
    if not isinstance(value, float):
        given = as_tensor(name, value).detach()
        if given.numel() != 1:
            raise InputError(f"{name} must be one number, got shape {tuple(given.shape)}.")
        value = given.item()
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, got {value}.")
    return float(value)
