"""Whether a fitted filter's errors of prediction are uncorrelated in time, as they are if its model is right."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.analysis.likelihood import Likelihood
from torchinv.analysis.residuals import residuals_of

LAGS = 10
SIGNIFICANCE = 0.01
MIN_PAIRS = 10


class Whiteness(NamedTuple):
    """A portmanteau test over the first lags, and the strongest correlation that it saw."""

    p_value: float
    correlation: float
    lag: int

    @property
    def is_white(self) -> bool:
        return self.p_value >= SIGNIFICANCE


def whiteness(likelihood: Likelihood, point: Tensor) -> Whiteness | None:
    """None if the runs are too short to tell."""
    from scipy.stats import chi2

    pieces = []
    for group in likelihood.groups:
        likelihood.place(point[group.places])
        own = torch.cat([residuals_of(likelihood, chunk) for chunk in likelihood.chunks(group.data)])
        own = own[:, likelihood.burn_in :]
        pieces.append(own / own.square().mean((0, 1)).sqrt().clamp_min(1e-300))  # so that all groups count alike
    residuals = torch.cat(pieces)
    lags = range(1, min(LAGS, max(1, residuals.shape[1] // 4)) + 1)
    products = (residuals * pad(residuals, (0, 0, lag, 0))[:, :-lag] for lag in lags)
    moments = [torch.stack([one.sum((0, 1)), one.square().sum((0, 1)), one.ne(0).sum((0, 1))]) for one in products]
    sums, squares, pairs = torch.stack(moments, 1)  # each (lags, components)
    counts = (usable := pairs >= MIN_PAIRS).sum(0)
    if not counts.any():
        return None
    # Each sum is scaled by its own terms, so heavy tails and changing variances do not count as correlation.
    statistics = torch.where(usable, sums.square() / squares, 0.0).sum(0)
    p_values = chi2.sf(statistics[counts > 0].numpy(force=True), counts[counts > 0].numpy(force=True))
    variances = residuals.square().sum((0, 1)) / residuals.ne(0).sum((0, 1))
    correlations = torch.where(usable, sums / pairs / variances, 0.0).clamp(-1, 1)
    strongest = int(correlations.abs().argmax())
    lag = strongest // correlations.shape[1] + 1
    return Whiteness(min(1.0, float(p_values.min()) * len(p_values)), float(correlations.flatten()[strongest]), lag)
