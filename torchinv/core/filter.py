"""The base of every filter."""

import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torch import Generator, Tensor

from torchinv.core.collapse import TRIAL_RUNS, collapse
from torchinv.core.compiling import compiled_advance
from torchinv.core.driver import Advance, Options, Row, sweep
from torchinv.core.entry import checking, without_autocast
from torchinv.core.errors import AccuracyWarning, CollapseWarning, DivergenceWarning, InputError, require_count
from torchinv.core.estimate import Estimate
from torchinv.core.hindsight import smoothed
from torchinv.core.intake import Intake
from torchinv.core.limits import require_dim, require_states
from torchinv.core.module import Numbers
from torchinv.core.outlook import first_of, showing, starting
from torchinv.core.precision import blurred_component
from torchinv.core.prediction import Future, forecasted, lost_predictions, tidied
from torchinv.core.sequences import Timeline
from torchinv.core.showing import with_settings
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.yielding import Hospitable, yielding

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


def _in_kind(estimate: Estimate, *given: Numbers) -> Estimate:
    """A complex estimate for complex data. The last of them is the observation."""
    are_complex = ["complex" in str(getattr(sequence, "dtype", "")) for sequence in given]
    return estimate.as_complex(real_observations=not are_complex[-1]) if are_complex[0] else estimate


class Filter(Intake, Hospitable):
    """`init`, `step` and `estimate` over an immutable belief. A filter keeps no state between calls."""

    step: Callable[..., Belief]
    has_likelihood = True  # False if `log_likelihood` is only a score, with no meaning as a density
    _compiled_advance: Advance | None = None
    _checks_own_cov = False  # True if an invalid covariance always comes out as NaN, which saves a search for one

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("init", "step", "estimate", "mean", "forward", "part_losses"):
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, without_autocast(checking(method) if name == "step" else method))
        if {"step", "estimate"} & vars(cls).keys() and not cls.__module__.startswith("torchinv."):
            cls._checks_own_cov = False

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

    def compile(self, **options: Any) -> None:
        """Compile the step for all later calls on whole sequences. `options` go to `torch.compile`.

        Compiling takes seconds to a minute, and pays on large batches. The random draws may differ from before.
        """
        self._compiled_advance = compiled_advance(**options)

    def __repr__(self) -> str:
        return with_settings(self)

    def __getstate__(self) -> dict[str, Any]:
        """Like any module, a copy or a pickle is not compiled."""
        return {name: value for name, value in super().__getstate__().items() if name != "_compiled_advance"}

    def _first_belief(self, sequences: list[Tensor], timeline: Timeline, options: Options) -> Belief:
        with starting(timeline, **dict(zip(self._data_dims(), sequences, strict=True))):
            return self.init(timeline.shape[:1], options.generator)

    def _drive(self, sequences: list[Tensor], timeline: Timeline, options: Options) -> Estimate:
        return self._filtered(sequences, timeline, options)[1]

    def _filtered(self, sequences: list[Tensor], timeline: Timeline, options: Options) -> tuple[Belief, Estimate]:
        """Each run's last belief, and the estimates at all rows, with warnings about whatever looks wrong."""
        start = self._first_belief(sequences, timeline, options)
        belief, result = self._sweep(start, sequences, timeline, options)
        if options.keeps_steps:
            stepwise = result
            if result.step_log_likelihood is None:  # A sweep of the filter's own, with no loop, has left them out.
                stepwise = Filter._sweep(self, start, sequences, timeline, options)[1]
            lost = lost_predictions(stepwise) & result._numbers_are_finite  # The other rows are reported below.
            self._report_divergence(lost if timeline.active is None else lost & timeline.active, ", in its predictions")
            result = replace(result, **tidied(stepwise, sequences[-1], timeline))
        self._report_divergence(~(result._numbers_are_finite if self._checks_own_cov else result.finite))
        self._report_doubts(belief, result, sequences, timeline)
        return belief, result

    def _steps(self, belief: Belief, sequences: list[Tensor], timeline: Timeline, options: Options) -> Iterable[Step]:
        """The context of each row. A filter can add to it whatever is faster to compute for all rows at once."""
        return timeline.steps(options.generator)

    def _sweep(
        self, belief: Belief, sequences: list[Tensor], timeline: Timeline, options: Options
    ) -> tuple[Belief, Estimate]:
        # Time first, so that each row is contiguous.
        columns = [sequence.transpose(0, 1).contiguous().unbind() for sequence in sequences]
        active = [None] * timeline.shape[1] if timeline.active is None else timeline.active.unbind(1)
        rows = map(Row, self._steps(belief, sequences, timeline, options), zip(*columns, strict=True), active)
        return sweep(self, belief, rows, options, self._compiled_advance)

    def _report_doubts(self, belief: Belief, result: Estimate, sequences: list[Tensor], timeline: Timeline) -> None:
        if self._checks_own_cov and (component := blurred_component(result)) is not None:
            warnings.warn(
                f"Component {component} of the state is so large that {result.mean.dtype} rounds its estimate by a "
                "good part of its standard deviation. Use float64, or subtract an offset.",
                AccuracyWarning,
                stacklevel=2,
            )
        is_fitting = self.training and result.mean.requires_grad  # with a model that is still wrong, at every batch
        first = first_of(timeline, dict(zip(self._data_dims(), sequences, strict=True)))
        with showing({name: vector[:TRIAL_RUNS] for name, vector in first.items()}):  # It may start these runs again.
            problem = None if is_fitting else collapse(self, belief, result, sequences, timeline)
        if problem:
            warnings.warn(f"{type(self).__name__} is probably overconfident: {problem}", CollapseWarning, stacklevel=2)

    def _report_divergence(self, diverged: Tensor, rows: str = "") -> None:
        runs = diverged.any(1).nonzero().flatten().tolist()
        if runs:
            places = ", ".join(f"run {run} at step {int(diverged[run].int().argmax()) + 1}" for run in runs[:5])
            message = f"{type(self).__name__} diverged in {len(runs)} of {len(diverged)} runs{rows}: {places}"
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
        keep_cov: bool = True,
        recompute: int | None = None,
        keep_prediction: bool = False,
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
            keep_cov: False leaves the covariances out of the result, which saves their time and memory.
            recompute: Gradient checkpointing: keep a belief only after every so many steps, and run the steps
                between them again in the backward pass. The gradient is the same.
            keep_prediction: Return each row's `prediction` and `prediction_cov`, made before its observation was
                seen, and its `step_log_likelihood`. That takes a second step for each row, and changes no estimate.
        """
        sequences, timeline = self._checked_data([y], u, dt, lengths)
        options = Options(generator, truncate, keep_particles, keep_cov, recompute, keep_prediction)
        return _in_kind(self._drive(sequences, timeline, options), y)

    @yielding
    def smooth(
        self,
        y: Tensor,
        *,
        lag: int | None = None,
        u: Tensor | None = None,
        dt: Tensor | float | None = None,
        lengths: Tensor | None = None,
        generator: Generator | None = None,
        keep_particles: bool = False,
        keep_cov: bool = True,
    ) -> Estimate:
        """Estimate each row's state from the whole run, or from the rows up to `lag` after it.

        The other arguments are those of `forward`.
        """
        sequences, timeline = self._checked_data([y], u, dt, lengths)
        options = Options(generator, keep_particles=keep_particles, keep_cov=keep_cov)
        return _in_kind(smoothed(self, sequences, timeline, options, lag), y)

    @yielding
    def forecast(
        self,
        y: Tensor,
        steps: int,
        *,
        u: Tensor | None = None,
        dt: Tensor | float | None = None,
        lengths: Tensor | None = None,
        future_u: Tensor | None = None,
        future_dt: Tensor | float | None = None,
        generator: Generator | None = None,
        keep_particles: bool = False,
        keep_cov: bool = True,
    ) -> Estimate:
        """Estimate the state in the rows after each run's last one, and predict their measurements.

        The result holds only those rows. Its `prediction` is their y, and its `log_likelihood` that of the history.

        Args:
            y: The history (runs, rows, m), which `u`, `dt` and `lengths` describe.
            steps: How many rows to look ahead.
            future_u: The inputs to come, (runs, steps, input_dim), or (steps, input_dim) for all runs.
            future_dt: The step lengths to come, shaped like `dt`. By default those of the history, if they are even.

        The other arguments are those of `forward`.
        """
        sequences, timeline = self._checked_data([y], u, dt, lengths)
        options = Options(generator, keep_particles=keep_particles, keep_cov=keep_cov)
        future = Future(require_count("steps", steps), None, future_u, future_dt)
        return _in_kind(forecasted(self, sequences, timeline, future, options), y)

    def _data_dims(self) -> dict[str, int]:
        return {"y": self.measurement_dim}


class InverseFilter(Filter):
    """Estimates the attacker's estimate xhat from the true state x and the actions a."""

    def __init__(self, state_dim: int, action_dim: int, input_dim: int = 0, *, angles: Iterable[int] = ()) -> None:
        super().__init__(Space(require_states("state_dim", state_dim), angles), require_dim("input_dim", input_dim, 0))
        self.action_dim = require_dim("action_dim", action_dim)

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
        keep_cov: bool = True,
        recompute: int | None = None,
        keep_prediction: bool = False,
    ) -> Estimate:
        """Filter whole sequences of true states x (runs, steps, n) and actions a (runs, steps, p).

        NaN in `a` marks a component that was not observed. The options are those of a forward filter.
        """
        sequences, timeline = self._checked_data([x, a], u, dt, lengths)
        options = Options(generator, truncate, keep_particles, keep_cov, recompute, keep_prediction)
        return _in_kind(self._drive(sequences, timeline, options), x, a)

    @yielding
    def smooth(
        self,
        x: Tensor,
        a: Tensor,
        *,
        lag: int | None = None,
        u: Tensor | None = None,
        dt: Tensor | float | None = None,
        lengths: Tensor | None = None,
        generator: Generator | None = None,
        keep_particles: bool = False,
        keep_cov: bool = True,
    ) -> Estimate:
        """Estimate each row's xhat from the whole run, or from the rows up to `lag` after it.

        The other arguments are those of `forward`.
        """
        sequences, timeline = self._checked_data([x, a], u, dt, lengths)
        options = Options(generator, keep_particles=keep_particles, keep_cov=keep_cov)
        return _in_kind(smoothed(self, sequences, timeline, options, lag), x)

    @yielding
    def forecast(
        self,
        x: Tensor,
        a: Tensor,
        future_x: Tensor,
        *,
        u: Tensor | None = None,
        dt: Tensor | float | None = None,
        lengths: Tensor | None = None,
        future_u: Tensor | None = None,
        future_dt: Tensor | float | None = None,
        generator: Generator | None = None,
        keep_particles: bool = False,
        keep_cov: bool = True,
    ) -> Estimate:
        """Estimate xhat in the rows after each run's last one, and predict their actions.

        The state follows `future_x`, which is (runs, steps, n), or (steps, n) for all runs. The attacker keeps
        measuring it, and only the actions are unseen. The rest is as in a forward filter's `forecast`.
        """
        sequences, timeline = self._checked_data([x, a], u, dt, lengths)
        options = Options(generator, keep_particles=keep_particles, keep_cov=keep_cov)
        future = Future(None, future_x, future_u, future_dt)
        return _in_kind(forecasted(self, sequences, timeline, future, options), x, a)

    def _data_dims(self) -> dict[str, int]:
        return {"x": self.space.dim, "a": self.action_dim}
