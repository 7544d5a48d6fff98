"""The two kinds of filter, forward and inverse, and the calls that users make on them."""

from abc import abstractmethod
from collections.abc import Iterable

from torch import Generator, Tensor

from torchinv.core.driver import Options
from torchinv.core.errors import require_count
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Belief, Filter
from torchinv.core.hindsight import smoothed
from torchinv.core.limits import require_dim, require_states
from torchinv.core.module import Numbers
from torchinv.core.prediction import Future, forecasted
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.yielding import yielding


def _in_kind(estimate: Estimate, *given: Numbers) -> Estimate:
    """A complex estimate for complex data. The last of them is the observation."""
    are_complex = ["complex" in str(getattr(sequence, "dtype", "")) for sequence in given]
    return estimate.as_complex(real_observations=not are_complex[-1]) if are_complex[0] else estimate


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
