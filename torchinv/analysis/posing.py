"""Prepares a filter and its runs for a fit, and refuses those that cannot be fitted."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch

from torchinv.analysis.likelihood import Likelihood
from torchinv.core.errors import AccuracyWarning, DivergenceError, InputError
from torchinv.core.filter import AbstractForwardFilter, InverseFilter
from torchinv.core.filter_base import Filter
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.model.channel import Channel
from torchinv.model.forward_runs import as_forward_runs
from torchinv.model.grouped import Grouped, Label, labels_of, runs_by_label
from torchinv.model.system import System
from torchinv.model.tags import as_one_name
from torchinv.model.trajectories import Trajectories
from torchinv.resampling.base import Resampler
from torchinv.resampling.kernel import GaussianRedraw
from torchinv.resampling.reweighted import StopGradient
from torchinv.resampling.standard import Systematic

UNNAMED_COLUMN = "group"


def prepared(module: Filter, data: Trajectories) -> tuple[Filter, Trajectories]:
    """A copy of the filter in float64, and the runs with what it observes in `a`."""
    if isinstance(module, Grouped):
        raise InputError(f"Start from the filter of one group, as in .of({module.values[0]!r}), and give by=.")
    if not isinstance(module, Filter):
        raise InputError(f"fit takes a filter, such as InverseKF(system), and then runs. Got {type(module).__name__}.")
    if not isinstance(data, Trajectories):
        raise InputError(f"Give the runs as Trajectories(x=, a=) or Trajectories(y=). Got {type(data).__name__}.")
    if not module.has_likelihood:
        raise InputError(f"This {type(module).__name__} has no likelihood to maximise. Use train, with labels.")
    if isinstance(module, InverseEnKF) and module.assumed is None:
        warnings.warn(
            "Without an assumed filter, the likelihood of InverseEnKF is not that of any attacker, so the fitted "
            "numbers are biased. Give it assumed=.",
            AccuracyWarning,
            stacklevel=3,
        )
    runs = as_forward_runs(module, data) if isinstance(module, AbstractForwardFilter) else data
    copy = deepcopy(module).double().eval()
    return copy, runs.to(copy.zeros())


def grouped_runs(
    runs: Trajectories, by: str | Iterable[Any] | None
) -> tuple[str | None, dict[Label | None, Trajectories]]:
    if by is None:
        return None, {None: runs}
    if isinstance(by, list | tuple) and by and all(isinstance(name, str) and name in runs.tags for name in by):
        by = as_one_name(by)
    assert by is not None
    labels = labels_of(runs.tag(by) if isinstance(by, str) else by)
    if len(labels) != len(runs):
        raise InputError(f"by must be names of tags, or a value for each of {len(runs)} runs. Got {by!r:.60}.")
    spellings: dict[str, Label] = {}
    for label in labels:
        if (other := spellings.setdefault("".join(str(label).split()).casefold(), label)) != label:
            warnings.warn(f"'{other}' and '{label}' are fitted as two groups. Are they one?", stacklevel=3)
            break
    groups: dict[Label | None, Trajectories] = {label: runs[own] for label, own in runs_by_label(labels).items()}
    return by if isinstance(by, str) else UNNAMED_COLUMN, groups


def tried(likelihood: Likelihood) -> bool:
    """Run the filter at the starting values, where its errors are the user's to see. Returns whether it samples."""
    draws, name = likelihood.generator.get_state(), type(likelihood.module).__name__
    start = likelihood.module.zeros(likelihood.size)
    for group in likelihood.groups:
        where = "" if group.label is None else f" of the group {group.label}"
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            of_runs = torch.cat([likelihood.run(chunk).log_likelihood for chunk in likelihood.chunks(group.data)])
        if not observed_rows(likelihood, group.data):
            where += " after the burn-in" * bool(likelihood.burn_in)
            raise InputError(f"Every observation{where} is missing, so there is nothing to fit to.")
        if lost := (~of_runs.isfinite()).nonzero().flatten().tolist():
            raise DivergenceError(
                f"At the starting values, {name} has no finite likelihood in {len(lost)} of the {len(of_runs)} runs"
                f"{where}. Start from larger noises, or check the model and the units of the data."
            )
    if likelihood(start) is None:
        raise DivergenceError(f"At the starting values, the likelihood of {name} has no finite gradient. Try others.")
    return not torch.equal(draws, likelihood.generator.get_state())


@contextmanager
def with_scores(module: Filter) -> Iterator[None]:
    """Lend a particle filter the one resampler through which its likelihood's gradient is right on average."""
    own = getattr(module, "resampler", None)
    if not isinstance(own, Resampler) or isinstance(own, GaussianRedraw):
        yield
        return
    module.resampler = StopGradient(Systematic())
    try:
        yield
    finally:
        module.resampler = own


def observed_channel(module: Filter) -> Channel | None:
    system: System | None = getattr(module, "system", None)
    return None if system is None else system.action if isinstance(module, InverseFilter) else system.sensor


def observed_fields(module: Filter) -> list[str]:
    """The fields of posed runs whose density the likelihood is."""
    return ["a", "x"] if getattr(module, "observes_moves", False) else ["a"]


def observed_rows(likelihood: Likelihood, data: Trajectories) -> int:
    is_seen = data.a.isfinite().any(-1)
    if "x" in observed_fields(likelihood.module):
        is_seen[:, 1:] = True
    return int((is_seen & data.active)[:, likelihood.burn_in :].sum())
