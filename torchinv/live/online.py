"""One track, with its belief and its clock inside."""

import warnings
from types import SimpleNamespace
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.arrays import Numbers
from torchinv.core.driver import Options
from torchinv.core.errors import AccuracyWarning, DivergenceWarning, InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import Belief, Filter
from torchinv.core.precision import blurred_component
from torchinv.core.sequences import GAP_RATIO
from torchinv.core.step import Step
from torchinv.core.tensors import rehearsal, stream
from torchinv.live import stepping
from torchinv.live.clock import Clock

ROUNDING_CHECKED_EVERY = 128  # steps, and at each power of two before


class Online:
    """Runs a forward or an inverse filter on one track, a row at a time.

    Args:
        filter: Any filter. It is used as it is, and not copied, so later changes to it take effect.
        compiled: Not available yet.
        generator: Source of randomness, in place of torch's global one.
    """

    def __init__(self, filter: Filter, compiled: bool = False, *, generator: Generator | None = None) -> None:
        self._filter, self._generator = stepping.require_stepping(filter), Options(generator).generator
        self._dims = filter._data_dims()
        if compiled:
            raise InputError("compiled=True is not available yet.")
        self.reset()

    def reset(self) -> None:
        """Start a new track from the prior, at step 0."""
        self._clock, self._belief, self._last_u = Clock(), None, None
        self._usual_gap = self._lost_at = None
        self._as_tensors = self._as_complex = False

    @property
    def filter(self) -> Filter:
        """The filter that was given."""
        return self._filter

    @property
    def k(self) -> int:
        """The number of updates since the start."""
        return self._clock.k

    @property
    def belief(self) -> Belief:
        """The filter's belief after the last update, with no batch axis. Before the first, it is the prior's."""
        if self.k:
            return self._belief
        with torch.no_grad(), rehearsal(self._generator, self._filter.zeros()):
            return self._filter.init((), self._generator)

    def update(self, *data: Numbers, dt: Numbers = None, t: Any = None, u: Numbers = None, **named: Numbers) -> Any:
        """Filter one row, and return its estimate. An update that raises leaves the track as it was."""
        data += tuple(named.pop(name) for name in list(self._dims)[len(data) :] if name in named)
        if named or len(data) != len(self._dims):
            raise InputError(f"{type(self._filter).__name__} is updated with ({', '.join(self._dims)}).")
        clock = self._clock.advanced(self._filter, dt, t)
        source = stream(self._generator, self._filter.zeros().device)
        state = source.get_state()
        try:
            return self._update(data, clock, u)
        except BaseException:
            source.set_state(state)
            raise

    @torch.no_grad()
    def _update(self, data: tuple[Numbers, ...], clock: Clock, u: Numbers) -> Estimate | SimpleNamespace:
        filter, belief = self._filter, self._belief
        given = [
            stepping.one_vector(name, value, dim) for (name, dim), value in zip(self._dims.items(), data, strict=True)
        ]
        u = stepping.default_input(filter, clock.k) if u is None else stepping.one_vector("u", u, filter.input_dim)
        at = Step(clock.k, clock.dt, clock.t, u, self._generator, u if self._last_u is None else self._last_u)
        usual = None if clock.dt is None else filter._fixed_step()
        *row, at = stepping.checked(filter, belief, given, clock, at, usual is None)
        if usual is not None and clock.dt and clock.k > 1:
            usual = usual or self._usual_gap or clock.dt
            if not usual / GAP_RATIO < clock.dt < usual * GAP_RATIO:
                filter._report_gaps()
        else:
            usual = self._usual_gap
        if clock.k == 1:
            belief = stepping.first_belief(filter, given, u, at, self._generator)
        belief = filter.step(belief, *row, at)
        estimate = Estimate(**{name: value.clone() for name, value in stepping.summary(filter, belief).items()})
        lost_at = None if stepping.is_sound(filter, estimate) else self._lost_at or clock.k
        if lost_at:
            warnings.warn(f"{type(filter).__name__} diverged at step {lost_at}.", DivergenceWarning, stacklevel=4)
        elif filter._checks_own_cov and not (clock.k & (clock.k - 1) and clock.k % ROUNDING_CHECKED_EVERY):
            rows = Estimate(estimate.mean[None, None], estimate.cov[None, None], estimate.log_likelihood)
            if (component := blurred_component(rows)) is not None:
                message = f"Component {component} of the state is too large for {rows.mean.dtype}. Use float64."
                warnings.warn(message, AccuracyWarning, stacklevel=4)
        if data[0] is not None:
            self._as_tensors = any(isinstance(value, Tensor) for value in data)
            self._as_complex = "complex" in str(getattr(data[0], "dtype", ""))
        self._clock, self._belief, self._last_u, self._usual_gap, self._lost_at = clock, belief, at.u, usual, lost_at
        estimate = estimate.as_complex() if self._as_complex else estimate
        return estimate if self._as_tensors else estimate.numpy()
