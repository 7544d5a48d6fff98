"""One row of one track, checked and filtered as a call on whole sequences would do it."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.driver import Fields, Options, kept
from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Belief, Filter
from torchinv.core.outlook import showing, starting
from torchinv.core.rows import as_row
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step, changed
from torchinv.live.clock import Clock
from torchinv.model.distributions import Distribution
from torchinv.model.grouped import Grouped
from torchinv.model.unknown import MAX_STEPS

PLAIN = Options()


def require_stepping(filter: Any) -> Filter:
    if not isinstance(filter, Filter):
        raise InputError(f"The first argument must be a filter such as EKF(system), got {filter!r:.60}.")
    if isinstance(filter, Grouped):
        filter._refuse_steps()
    return filter


def one_vector(name: str, value: Numbers, dim: int) -> Numbers:
    """`value`, which the belief may keep: it shares no memory with the caller's. None is a vector of NaN."""
    if value is None:
        return [torch.nan] * dim
    shape = value.shape if hasattr(value, "shape") else as_tensor(name, value, complex_too=True).shape
    if len(shape) > 1:
        raise InputError(f"An update takes one row of one track, so {name} must have shape ({dim},), not {(*shape,)}.")
    return value.detach().clone() if isinstance(value, Tensor) else value


def default_input(filter: Filter, k: int | Tensor) -> Tensor | None:
    """The input of step k for an update that gives none."""
    if not filter.input_dim:
        return None
    if (first := filter._default_inputs(1, 1)) is None:
        raise InputError(f"The model has known inputs: pass u with shape ({filter.input_dim},).")
    schedule = getattr(getattr(filter, "system", None), "inputs", None)
    if schedule is None or isinstance(schedule, Distribution):
        return first[0, 0]
    return schedule(first.new_zeros(1, 1) + k).to(first).reshape(-1)


def checked(
    filter: Filter, belief: Belief, given: Sequence[Numbers], clock: Clock, at: Step, heeds_dt: bool
) -> tuple[Any, ...]:
    """The arguments of `step` after the belief. `at` holds the inputs and the generator."""
    if heeds_dt or clock.dt is None:
        return filter._checked_row(belief, *given, at)
    # A lone step cannot know the usual gap, so the track, which does, is the one to warn of others.
    *data, at = filter._checked_row(belief, *given, changed(at, dt=None))
    dt = as_tensor("dt", clock.dt).to(data[0].device)
    return *data, changed(at, dt=dt, still=None if clock.dt else dt == 0)


def first_belief(
    filter: Filter, row: Mapping[str, Numbers], u: Tensor | None, dt: Numbers, generator: Generator | None
) -> Belief:
    """The belief at step 0, for a prior that reads the first `row`, or looks at the steps to come."""
    like, dims = filter.zeros(), filter._data_dims() | {"u": filter.input_dim}
    row = {name: as_row(name, value, dims[name], like, True) for name, value in row.items() if value is not None}
    # The later rows are not known yet, so they are taken to be like the first.
    inputs = None if u is None else u.expand(1, MAX_STEPS, -1)
    with starting(Timeline(1, MAX_STEPS, filter.input_dim, like, u=inputs, dt=dt, lengths=None)), showing(row):
        return filter.init((), generator)


def summary(filter: Filter, belief: Belief) -> Fields:
    """The fields that a call on whole sequences would return for this row."""
    return kept(filter, belief, PLAIN)


def is_sound(filter: Filter, estimate: Estimate) -> Tensor:
    return estimate._numbers_are_finite if filter._checks_own_cov else estimate.finite
