"""Scores of an estimate against the truth, and lower bounds on its error."""

from torchinv.metrics.bounds import inverse_rcrlb, rcrlb
from torchinv.metrics.scores import anees, coverage, log_likelihood, nci, rmse, time_averaged_rmse

__all__ = ["anees", "coverage", "inverse_rcrlb", "log_likelihood", "nci", "rcrlb", "rmse", "time_averaged_rmse"]
