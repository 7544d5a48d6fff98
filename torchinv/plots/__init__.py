"""Pictures of results. Each function draws on the matplotlib axis `ax`, or on a new figure, and returns the axis."""

from torchinv.plots.answers import fit, identify, plan
from torchinv.plots.scores import calibration, errors
from torchinv.plots.tracks import cloud, path, run

__all__ = ["calibration", "cloud", "errors", "fit", "identify", "path", "plan", "run"]
