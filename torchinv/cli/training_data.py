"""The runs that `torchinv train` fits to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchinv.cli.settings import Settings
from torchinv.cli.sources import logged_splits, required_system, simulated, split_plan
from torchinv.core.errors import InputError, require_count
from torchinv.data.logs import read_whole
from torchinv.data.reader import LogReader
from torchinv.data.symmetries import Symmetry
from torchinv.data.windows import Splits, splits_by_run
from torchinv.learned.proposals import JointProposal
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.building import locate, mentions_system


def draws_measurement(inverse: Mapping[str, Any]) -> bool:
    proposal = locate(inverse["proposal"]["_target_"], trust=True) if inverse.get("proposal") else None
    return bool(inverse.get("measurement_dim")) or (isinstance(proposal, type) and issubclass(proposal, JointProposal))


def training_splits(settings: Settings, system: System | None) -> tuple[Splits, bool]:
    """The splits, and whether they hold whole runs."""
    inverse, whole_runs = settings["inverse"], True
    if settings["data"]["path"] is None:
        splits = Splits(*(simulated(settings, *split_plan(settings, name)) for name in Splits._fields))
    else:
        if inverse:
            columns, needed = settings.columns, ["x", "a"]
            columns = columns if draws_measurement(inverse) else replace(columns, y=[])
        else:
            columns, needed = replace(settings.columns, a=[], xhat=[]), ["y"]
        first_dt = system.dt if system and (not inverse or mentions_system(inverse)) else None
        data = read_whole(LogReader(settings.path("data.path"), columns, settings.dialect, needed), first_dt)
        splits, whole_runs = logged_splits(settings, data), splits_by_run(data)
    if not inverse:
        splits = Splits(*(_for_forward_filter(runs, required_system(settings)) for runs in splits))
    return splits._replace(train=_with_fewer_labels(splits.train, settings["data"]["labelled_runs"])), whole_runs


def symmetries(settings: Settings, data: Trajectories) -> list[Symmetry]:
    rules = settings["data"]["symmetries"]
    if rules and not settings["inverse"]:
        raise InputError("data.symmetries is for inverse filters.")
    return [Symmetry(rule, settings.columns, data) for rule in (rules if isinstance(rules, list) else [rules])]


def _for_forward_filter(data: Trajectories, system: System) -> Trajectories:
    """In training and scoring, y takes the place of the action, and x, if it is logged, that of the label."""
    assert data.y is not None
    states = data.x.shape[-1]
    if states not in (0, system.state_dim):
        raise InputError(f"The system has {system.state_dim} states, but the logs have {states}.")
    unknown = data.y.new_zeros(*data.y.shape[:2], system.state_dim)
    return replace(data, x=unknown, a=data.y, xhat=data.x if states else None, y=None)


def _with_fewer_labels(data: Trajectories, runs: int | None) -> Trajectories:
    if runs is None:
        return data
    hidden = torch.arange(len(data))[:, None, None] >= require_count("data.labelled_runs", runs, minimum=0)
    xhat, y = (None if labels is None else labels.masked_fill(hidden, torch.nan) for labels in (data.xhat, data.y))
    return replace(data, xhat=xhat, y=y)
