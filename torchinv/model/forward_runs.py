"""Runs as a forward filter is trained and scored on them."""

from dataclasses import dataclass

from torchinv.core.errors import InputError
from torchinv.core.filter import AbstractForwardFilter
from torchinv.model.trajectories import Trajectories


@dataclass(frozen=True, kw_only=True, repr=False)
class ForwardRuns(Trajectories):
    """Runs in which y has the place of the action, and x that of the label, so that one code serves both kinds."""


def as_forward_runs(module: AbstractForwardFilter, data: Trajectories) -> Trajectories:
    if isinstance(data, ForwardRuns):
        return data
    if data.y is None:
        raise InputError(f"{type(module).__name__} is a forward filter, and needs the measurements y.")
    if data.x.shape[-1] not in (0, module.space.dim):
        raise InputError(f"The filter has {module.space.dim} states, but the runs have {data.x.shape[-1]}.")
    unknown, labels = data.y.new_zeros(*data.y.shape[:2], module.space.dim), data.x if data.x.shape[-1] else None
    return ForwardRuns(x=unknown, a=data.y, xhat=labels, redrawn=data.redrawn, tags=data.tags, **data.context)
