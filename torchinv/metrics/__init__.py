"""Scores of an estimate against the truth."""

from torchinv.metrics.scores import nci, rmse

__all__ = ["nci", "rmse"]
