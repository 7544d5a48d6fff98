"""Scores of an estimate against the truth, and lower bounds on its error."""

from torchinv.metrics.bounds import inverse_rcrlb, rcrlb
from torchinv.metrics.scores import anees, coverage, nci, rmse, time_averaged_rmse

__all__ = ["anees", "coverage", "inverse_rcrlb", "nci", "rcrlb", "rmse", "time_averaged_rmse"]
