"""The base of every filter, and the one loop over time."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.errors import DivergenceWarning, InputError, require_count
from torchinv.core.estimate import Estimate
from torchinv.core.module import Module, Numbers
from torchinv.core.sequences import Timeline, as_sequences
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import select, tree_map

Belief = Any
"""A named tuple of tensors, or of other beliefs, that all start with the same batch axes."""

BatchShape = int | tuple[int, ...]


def batch_axes(runs: BatchShape) -> tuple[int, ...]:
    return tuple(runs) if isinstance(runs, tuple) else (require_count("runs", runs),)


def require_batch(log_likelihood: Tensor, *vectors: Tensor) -> None:
    """Refuse a step whose data do not have the belief's batch shape, which would broadcast into nonsense."""
    for vector in vectors:
        if vector.ndim == 0 or vector.shape[:-1] != log_likelihood.shape:
            raise InputError(
                f"The belief has batch shape {tuple(log_likelihood.shape)}, so a step needs one vector per entry, "
                f"but got shape {tuple(vector.shape)}."
            )


def _in_kind(estimate: Estimate, given: Numbers) -> Estimate:
    """A complex estimate for complex data."""
    return estimate.as_complex() if "complex" in str(getattr(given, "dtype", "")) else estimate


@dataclass(frozen=True)
class Options:
    """How to run a filter over whole sequences. `AbstractForwardFilter.forward` describes them."""

    generator: Generator | None = None
    truncate: int | None = None
    keep_particles: bool = False

    def __post_init__(self) -> None:
        if self.truncate is not None:
            require_count("truncate", self.truncate)
        if not isinstance(self.generator, Generator | None):
            raise InputError(f"generator must be like torch.Generator().manual_seed(0), got {self.generator!r}.")


class Filter(Module, ABC):
    """`init`, `step` and `estimate` over an immutable belief. A filter keeps no state between calls."""

    step: Callable[..., Belief]
    has_likelihood = True  # False if `log_likelihood` is only a score, with no meaning as a density

    def __init__(self, space: Space, input_dim: int) -> None:
        super().__init__()
        self.space = space
        self.input_dim = input_dim

    @abstractmethod
    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Belief:
        """The belief at step 0, for a number of runs, any batch shape, or by default one unbatched track."""

    @abstractmethod
    def estimate(self, belief: Belief) -> Estimate:
        """Summarise a belief by its mean and covariance."""

    def _default_inputs(self, runs: int, steps: int) -> Tensor | None:
        """The inputs to use if a call gives none."""
        return None

    def _timeline(self, sequence: Tensor, u: Numbers, dt: Numbers, lengths: Numbers) -> Timeline:
        runs, steps, _ = sequence.shape
        u = self._default_inputs(runs, steps) if u is None else u
        return Timeline(runs, steps, self.input_dim, sequence, u=u, dt=dt, lengths=lengths)

    def _drive(self, sequences: list[Tensor], timeline: Timeline, options: Options) -> Estimate:
        result = self._sweep(sequences, timeline, options)
        self._report_divergence(~result.finite)
        return result

    def _steps(self, sequences: list[Tensor], timeline: Timeline, options: Options) -> Iterable[Step]:
        """The context of each row. A filter can add to it whatever is faster to compute for all rows at once."""
        return timeline.steps(options.generator)

    def _sweep(self, sequences: list[Tensor], timeline: Timeline, options: Options) -> Estimate:
        """Step through the rows of `sequences`. A run that has ended keeps its last belief."""
        belief = self.init(timeline.shape[:1], options.generator)
        estimates = []
        log_likelihood_before_cut: Tensor | float = 0.0
        for at, *row in zip(self._steps(sequences, timeline, options), *(s.unbind(1) for s in sequences), strict=True):
            stepped = self.step(belief, *row, at)
            belief = stepped if timeline.active is None else select(timeline.active[:, at.k - 1], stepped, belief)
            estimates.append(self._kept(self.estimate(belief), options))
            if options.truncate and at.k % options.truncate == 0 and at.k < timeline.shape[1]:
                # Cutting the belief also cuts its running log-likelihood, whose gradient is still wanted.
                so_far = estimates[-1].log_likelihood
                log_likelihood_before_cut = log_likelihood_before_cut + (so_far - so_far.detach())
                belief = tree_map(Tensor.detach, belief)
        per_step = [
            name for name, value in vars(estimates[0]).items() if value is not None and name != "log_likelihood"
        ]
        stacked = {name: torch.stack([getattr(estimate, name) for estimate in estimates], 1) for name in per_step}
        return Estimate(log_likelihood=estimates[-1].log_likelihood + log_likelihood_before_cut, **stacked)

    def _kept(self, estimate: Estimate, options: Options) -> Estimate:
        if not options.keep_particles:
            return replace(estimate, particles=None, log_weights=None)
        if estimate.particles is None:
            raise InputError(f"{type(self).__name__} has no particles to keep.")
        return estimate

    def _report_divergence(self, diverged: Tensor) -> None:
        runs = diverged.any(1).nonzero().flatten().tolist()
        if runs:
            places = ", ".join(f"run {run} at step {int(diverged[run].int().argmax()) + 1}" for run in runs[:5])
            message = f"{type(self).__name__} diverged in {len(runs)} of {len(diverged)} runs: {places}"
            warnings.warn(message + (", ..." if len(runs) > 5 else "."), DivergenceWarning, stacklevel=2)


class AbstractForwardFilter(Filter):
    """Estimates the state x from measurements y. `ForwardFilter` adds the system, which this layer cannot name."""

    def __init__(self, space: Space, measurement_dim: int, input_dim: int = 0) -> None:
        super().__init__(space, input_dim)
        self.measurement_dim = measurement_dim

    @abstractmethod
    def step(self, belief: Belief, y: Tensor, at: Step) -> Belief:
        """The belief at step `at.k`, from the one before it and the measurement y (*batch, m)."""

    @abstractmethod
    def shift(self, belief: Belief, offset: Tensor) -> Belief:
        """The same belief with its mean moved by `offset` (*batch, n)."""

    def mean(self, belief: Belief) -> Tensor:
        """The estimate that the attacker acts on. Override it where the covariance is costly."""
        return self.estimate(belief).mean

    def forward(
        self,
        y: Tensor,
        *,
        u: Tensor | None = None,
        dt: Tensor | float | None = None,
        lengths: Tensor | None = None,
        generator: Generator | None = None,
        truncate: int | None = None,
        keep_particles: bool = False,
    ) -> Estimate:
        """Filter whole sequences.

        Args:
            y: Measurements (runs, steps, m). NaN marks a component that was not observed.
            u: Known inputs (runs, steps, input_dim).
            dt: Time from the previous row to each row: a number, (steps,) or (runs, steps).
            lengths: Rows in each run, (runs,). Later rows are ignored, and repeat the last estimate.
            generator: Source of randomness, in place of torch's global one.
            truncate: Stop gradients from flowing back through time after every so many steps.
            keep_particles: Return each step's particles or ensemble members, and their weights.
        """
        measurements = as_sequences("y", y, self.measurement_dim, self.zeros())
        timeline = self._timeline(measurements, u, dt, lengths)
        options = Options(generator, truncate, keep_particles)
        return _in_kind(self._drive([timeline.observed("y", measurements)], timeline, options), y)


class InverseFilter(Filter):
    """Estimates the attacker's estimate xhat from the true state x and the actions a."""

    def __init__(self, state_dim: int, action_dim: int, input_dim: int = 0, *, angles: Iterable[int] = ()) -> None:
        super().__init__(Space(require_count("state_dim", state_dim), angles), require_count("input_dim", input_dim, 0))
        self.action_dim = require_count("action_dim", action_dim)

    @abstractmethod
    def step(self, belief: Belief, x: Tensor, a: Tensor, at: Step) -> Belief:
        """The belief at step `at.k`, from the one before it, x (*batch, n) and a (*batch, p)."""

    def forward(
        self,
        x: Tensor,
        a: Tensor,
        *,
        u: Tensor | None = None,
        dt: Tensor | float | None = None,
        lengths: Tensor | None = None,
        generator: Generator | None = None,
        truncate: int | None = None,
        keep_particles: bool = False,
    ) -> Estimate:
        """Filter whole sequences of true states x (runs, steps, n) and actions a (runs, steps, p).

        NaN in `a` marks a component that was not observed. The options are those of a forward filter.
        """
        sequences, timeline = self._checked_sequences(x, a, u, dt, lengths)
        return _in_kind(self._drive(sequences, timeline, Options(generator, truncate, keep_particles)), x)

    def _checked_sequences(
        self, x: Numbers, a: Numbers, u: Numbers, dt: Numbers, lengths: Numbers
    ) -> tuple[list[Tensor], Timeline]:
        states = as_sequences("x", x, self.space.dim, self.zeros())
        actions = as_sequences("a", a, self.action_dim, states)
        timeline = self._timeline(states, u, dt, lengths)
        return [timeline.known("x", states), timeline.observed("a", actions)], timeline
