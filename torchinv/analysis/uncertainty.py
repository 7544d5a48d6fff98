"""Standard errors and intervals of the fitted numbers, in the units of their settings."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.analysis.curvature import Peak
from torchinv.analysis.likelihood import Likelihood
from torchinv.model.grouped import Label

MIN_CLUSTERS = 5
LEVEL = 0.95


class Row(NamedTuple):
    """One fitted number, with its 95% interval. `group` is None for a number that all runs share."""

    name: str
    group: Label | None
    value: float
    std_error: float
    low: float
    high: float

    @property
    def title(self) -> str:
        return self.name if self.group is None else f"{self.name} of {self.group}"


def covariance(likelihood: Likelihood, peak: Peak) -> Tensor:
    """Of the coordinates. The spread between runs gives it, so it holds even where the residuals are correlated.

    A few runs say little about their spread. The curvature's own standard error is then the least that is claimed.
    """
    runs, inverse = likelihood.runs_behind, peak.curvature.inverse
    unbias = (runs / (runs - 1).clamp_min(1)).sqrt()
    cov = inverse @ (unbias[:, None] * peak.score_products * unbias) @ inverse
    is_replaced = (runs < MIN_CLUSTERS) & (cov.diagonal() < inverse.diagonal())
    cov = torch.where(is_replaced[:, None] | is_replaced, inverse * (is_replaced[:, None] & is_replaced), cov)
    return cov if peak.sampling_cov is None else cov + peak.sampling_cov


def rows_of(likelihood: Likelihood, peak: Peak, shared: set[str]) -> list[Row]:
    """In the order of the coordinates. The standard error of what the data do not determine is infinite."""
    from scipy.stats import t

    cov, rows = covariance(likelihood, peak), {}
    unknown = peak.curvature.flat.clone()
    unknown[[index for ridge in peak.curvature.ridges() for index in ridge]] = True
    for group in likelihood.groups:
        for number, places in zip(likelihood.numbers, likelihood.split(group.places), strict=True):
            values = number.entries(peak.point[places])
            slopes = torch.autograd.functional.jacobian(number.entries, peak.point[places])
            errors = (slopes @ cov[places][:, places] @ slopes.T).diagonal().clamp_min(0).sqrt()
            errors[unknown[places]] = math.inf
            label = None if number.name in shared else group.label
            found = zip(places.tolist(), number.entry_names, values.tolist(), errors.tolist(), strict=True)
            for place, name, value, error in found:
                runs = float(likelihood.runs_behind[place])
                reach = error * float(t.ppf((1 + LEVEL) / 2, runs - 1 if runs >= MIN_CLUSTERS else math.inf))
                ends = _interval(value, reach, bool(likelihood.is_logarithm[place]))
                rows[place] = Row(name, label, value, error, *ends)
    return [rows[place] for place in range(likelihood.size)]


def _interval(value: float, reach: float, is_positive: bool) -> tuple[float, float]:
    if not is_positive:
        return value - reach, value + reach
    if not reach < 100 * value:
        return 0.0, math.inf
    return value * math.exp(-reach / value), value * math.exp(reach / value)
