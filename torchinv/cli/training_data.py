"""The runs that `torchinv train` fits to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchinv.cli.settings import Settings
from torchinv.cli.sources import logged_splits, required_system, simulated, split_plan
from torchinv.core.errors import InputError, require_count
from torchinv.data.logs import read_whole
from torchinv.data.precision import point_out_rounding
from torchinv.data.reader import LogReader
from torchinv.data.splits import NAMES, Log, Splits
from torchinv.data.symmetries import Symmetry
from torchinv.learned.proposals import JointProposal
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.training.building import call, locate, mentions_system
from torchinv.training.checkpoint import Checkpoint
from torchinv.training.losses import Loss
from torchinv.training.migration import redrawn_record


def draws_measurement(inverse: Mapping[str, Any]) -> bool:
    proposal = locate(inverse["proposal"]["_target_"], trust=True) if inverse.get("proposal") else None
    return bool(inverse.get("measurement_dim")) or (isinstance(proposal, type) and issubclass(proposal, JointProposal))


def training_splits(settings: Settings, system: System | None, earlier: Checkpoint | None) -> Splits:
    """A resumed training keeps the split of its `earlier` checkpoint."""
    inverse = settings["inverse"]

    def posed(runs: Trajectories) -> Trajectories:
        return runs if inverse else _for_forward_filter(runs, required_system(settings))

    if settings["data"]["path"] is None:
        train, val, test = (posed(simulated(settings, *split_plan(settings, name))) for name in NAMES)
        splits = Splits(train, val, test)
    else:
        if inverse:
            columns, needed = settings.columns, ["x", "a"]
            columns = columns if draws_measurement(inverse) else replace(columns, y=[])
        else:
            columns, needed = replace(settings.columns, a=[], xhat=[]), ["y"]
        first_dt = system.dt if system and (not inverse or mentions_system(inverse)) else None
        reader = LogReader(settings.path("data.path"), columns, settings.dialect, needed)
        data = read_whole(reader, first_dt)
        point_out_rounding(data, settings.dtype, system)
        log = Log(posed(data.to(settings.dtype)), reader.run_ids)
        if earlier and earlier.config["data"]["path"]:
            splits = log.split_as(earlier.split or redrawn_record(log, earlier.config, earlier.weights))
        else:
            needs_labels = call(Loss, settings["loss"], "loss").needs_labels or bool(settings["pretrain"]["steps"])
            splits = logged_splits(settings, log, needs_labels)
    return splits._replace(train=_with_fewer_labels(splits.train, settings["data"]["labelled_runs"]))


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
