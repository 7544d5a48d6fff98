"""The calibration that a training does unless it is told otherwise."""

import warnings

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.learned.base import LearnedFilter
from torchinv.model.trajectories import Trajectories

LEVEL = 0.9
MIN_LABELS = 20  # of each component, of which two then lie outside the interval


def calibrate_if_possible(module: LearnedFilter, estimate: Estimate, runs: Trajectories) -> None:
    labels = 0 if runs.xhat is None else int((~runs.xhat[runs.active].isnan()).sum(0).min())
    problem = f"The validation runs have {labels} labels of some component, and calibration takes {MIN_LABELS}."
    if labels >= MIN_LABELS:
        try:
            module.calibrate(estimate, runs, LEVEL)
            return
        except InputError as error:
            problem = str(error)
    warnings.warn(f"The filter's std is not calibrated, and may be too small. {problem}", stacklevel=1)
