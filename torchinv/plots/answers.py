"""Pictures of what `fit`, `identify` and `plan` found."""

import math
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from torchinv.analysis.fitted import Fitted
from torchinv.analysis.uncertainty import Row
from torchinv.core.errors import InputError
from torchinv.model.grouped import Grouped
from torchinv.plots.canvas import axis, plain, spans_decades

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(fitted: Fitted, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The fitted numbers with their 95% intervals. One number with numeric groups is drawn against those.

    Args:
        fitted: The result of `ti.fit`.
        name: Draw only this one of the names in `learn`, or one entry of it. By default all share one scale.
        ax: The matplotlib axis to draw on. By default that of a new figure.
    """
    if not isinstance(fitted, Fitted):
        raise InputError(f"Give the result of ti.fit, got {type(fitted).__name__}.")
    rows = [row for row in fitted.rows if name in (None, row.name, row.name.partition("[")[0])]
    if not rows:
        raise InputError(f"No number {name!r} was fitted. Choose from: {', '.join(fitted.values)}.")
    by = plain(fitted.filter.by) if isinstance(fitted.filter, Grouped) else ""
    is_one_number = len({row.name for row in rows}) == 1
    is_curve = is_one_number and all(isinstance(row.group, Real) for row in rows)
    ax = axis(ax, (7, 4 if is_curve else 1.3 + 0.35 * len(rows)))
    places = np.array([row.group for row in rows] if is_curve else range(len(rows)), dtype=float)
    values, low, high = np.array([(row.value, row.low, row.high) for row in rows]).T
    known = np.array([math.isfinite(row.std_error) for row in rows])
    order = slice(None, None, 1 if is_curve else -1)  # of the two axes
    dots = ax.plot(*(places[known], values[known])[order], "o", markersize=5)[0]
    (ax.vlines if is_curve else ax.hlines)(places[known], low[known], high[known], color=dots.get_color())
    if not known.all():
        style = {"color": dots.get_color(), "markerfacecolor": "none", "label": "not determined by the data"}
        ax.plot(*(places[~known], values[~known])[order], "o", **style)
        ax.legend(loc="best", fontsize="small")
    title = f"{plain(rows[0].name) if is_one_number else 'value'}, with its 95% interval"
    scale = "log" if spans_decades(values) and (low[known] > 0).all() else "linear"
    if is_curve:
        ax.set(xlabel=by, ylabel=title, yscale=scale, xscale="log" if spans_decades(places) else "linear")
    else:
        ax.set_yticks(places, [_title(row, by, is_one_number) for row in rows])
        ax.set(xlabel=title, xscale=scale, ylim=(len(rows) - 0.5, -0.5))
    if not fitted.converged:
        ax.set_title("The search did not converge", fontsize="medium")
    ax.grid(alpha=0.3)
    return ax


def _title(row: Row, by: str, is_only_name: bool) -> str:
    if row.group is None:
        return plain(row.name)
    return f"{by} {plain(row.group)}" if is_only_name else plain(row.title)
