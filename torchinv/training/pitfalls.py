"""Warns, before a training, of set-ups that run well and yet teach the filter something wrong."""

import math
import warnings
from collections.abc import Iterator

from torchinv.learned.base import LearnedFilter
from torchinv.learned.corrected import CorrectedProposal
from torchinv.model.channel import follows_a_system
from torchinv.model.forward_runs import ForwardRuns
from torchinv.training.data_module import RunsDataModule
from torchinv.training.task import FilterTask

UNIT_RATIO = 30
MIN_LABELS = 20


def point_out_pitfalls(task: FilterTask, data: RunsDataModule, has_first_stage: bool) -> None:
    uses_labels = task.loss.needs_labels or has_first_stage
    if follows_a_system(task.filter) and not data.splits.whole_runs:
        warnings.warn("The validation and test parts begin within a run, but the model starts at step 0.", stacklevel=3)
    if isinstance(task.filter, LearnedFilter):
        for message in (_with_labels if uses_labels else _without_labels)(task.filter, data):
            warnings.warn(message, stacklevel=3)


def _without_labels(module: LearnedFilter, data: RunsDataModule) -> Iterator[str]:
    if not follows_a_system(module):
        is_forward = isinstance(data.splits.train, ForwardRuns)
        loss, seen, goal = ("likelihood", "y", "x") if is_forward else ("action loss", "actions", "xhat")
        yield f"With the {loss} alone, a learned filter predicts {seen}, but nothing ties its estimate to {goal}."
    elif isinstance(getattr(module, "proposal", None), CorrectedProposal) and module.action_dim < module.space.dim:
        yield (
            "y has fewer components than x, so its likelihood alone may not fix the scale of those that are not "
            "measured. Their estimates can be biased and overconfident. Add some labels of x, or learn only the "
            "system's own numbers, with a known-model filter."
        )


def _with_labels(module: LearnedFilter, data: RunsDataModule) -> Iterator[str]:
    runs = data.splits.train
    if runs.xhat is None or isinstance(runs, ForwardRuns):
        return
    names = data.columns.names("x") or [f"x{index}" for index in range(module.space.dim)]
    for index, name in enumerate(names):
        known = runs.active & ~runs.xhat[..., index].isnan()
        x, xhat = runs.x[..., index][known], runs.xhat[..., index][known]
        if len(x) < MIN_LABELS or index in module.space.angles:
            continue
        low, high = sorted(float(values.square().mean().sqrt()) for values in (x, xhat))
        turned = ((xhat - x).abs() - math.tau).abs() < 1
        if 0 < UNIT_RATIO * low < high and x.std() > 0:
            yield f"'{name}' and its label differ in size by a factor of {high / low:.3g}. Check their units."
        elif turned.any() and x.max() - x.min() <= math.tau and ((xhat - x).abs()[~turned] < math.pi / 2).all():
            yield (
                f"'{name}' and its label sometimes differ by a whole turn. If it is an angle, say so with "
                f"inverse.angles=[{index}], or with angles=[{index}] in Python."
            )
