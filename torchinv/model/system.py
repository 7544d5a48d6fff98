"""The model of a defender, and of the attacker that watches it."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.arrays import as_tensor
from torchinv.core.errors import AccuracyWarning, InputError, require_count, require_positive
from torchinv.core.limits import require_dim, require_states
from torchinv.core.linalg import diagonal
from torchinv.core.mixture import split
from torchinv.core.module import Module, Numbers
from torchinv.core.precision import factored
from torchinv.core.showing import with_settings
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.model import unknown
from torchinv.model.channel import Channel
from torchinv.model.composite import RandomStart
from torchinv.model.continuous import ContinuousChannel
from torchinv.model.distributions import Distribution, Gaussian, ceiling
from torchinv.model.equation import RESERVED, Equation, Matrix, situated
from torchinv.model.grid import Grid
from torchinv.model.non_additive import NonAdditiveChannel
from torchinv.model.streams import branch_off

Function = Callable[..., Tensor] | Numbers
Noise = Distribution | Numbers
# Each function, the name of its noise, and what it alone can ask for.
ROLES = {"f": ("process", ("w", "last_u")), "h": ("sensor", ()), "g": ("action", ("cov",))}


class System(Module):
    """x[k+1] = f(x[k]) + process noise, y[k] = h(x[k]) + sensor noise, a[k] = g(xhat[k]) + action noise.

    Args:
        f, h, g: Matrices, or functions or modules from (..., n) to (..., m). After the state, a function can
            name any of `k`, `t`, `dt`, `u` and the `constants`. An `f` that names `w` takes the process noise
            itself, and one that names `last_u` the previous step's input. A `g` that names `cov` gets the
            attacker's covariance. Forward filters need no `g`.
        process_noise, sensor_noise, action_noise: Distributions, or the `cov` of a zero-mean `Gaussian`.
        prior: The attacker's belief about the state at step 0. It fixes the state's size.
        inverse_prior: The defender's belief about the attacker's estimate at step 0. By default `prior`.
        constants: Named numbers that the functions can ask for. They follow `.to()` and can be parameters.
        input_dim: The size of the known input `u`.
        input_prior: The belief about the input at step 0, of an attacker who does not know it. By default N(0, 1).
        inputs: Where no `u` is given: a schedule, from step numbers (steps, 1) to inputs, or a distribution for
            simulations to draw from.
        dt: The model's own step length, which holds where the data give none. By default 1.
        substeps: If given, time is continuous: `f` is dx/dt, the process noise is per unit of time, and each
            step takes this many Runge-Kutta steps, or more if it is long.
        angles, sensor_angles, action_angles, input_angles: The components of x, y, a and u that are angles in radians.
        grid: The components' positions, which localisation needs.

    Only simulation uses these:
        initial: The true state at step 0, as a distribution or a vector. By default `prior`.
        initial_estimate: Moves the attacker's prior mean in each run: to a draw from this distribution, or to
            this function of the first measurement.
        actual_noise: Noises to draw in place of those that the filters model, under the keys "process",
            "sensor" and "action".
        horizon: The default number of steps.
        limit: A run counts as diverged once a component of x or xhat exceeds this size.
    """

    _has_own_dt = False

    def __init__(
        self,
        f: Function,
        h: Function,
        g: Function = None,
        *,
        process_noise: Noise,
        sensor_noise: Noise,
        action_noise: Noise = None,
        prior: Distribution,
        inverse_prior: Distribution | None = None,
        constants: Mapping[str, Numbers] | None = None,
        input_dim: int = 0,
        input_prior: Distribution | None = None,
        inputs: Distribution | Callable[[Tensor], Tensor] | None = None,
        dt: float | None = None,
        substeps: int | None = None,
        angles: Iterable[int] = (),
        sensor_angles: Iterable[int] = (),
        action_angles: Iterable[int] = (),
        input_angles: Iterable[int] = (),
        grid: Grid | None = None,
        initial: Distribution | Numbers = None,
        initial_estimate: Distribution | Callable[..., Tensor] | None = None,
        actual_noise: Mapping[str, Noise] | None = None,
        horizon: int = 100,
        limit: float = math.inf,
    ) -> None:
        super().__init__()
        self.space = Space(require_states("The size of the state", getattr(prior, "dim", None) or 1), angles)
        self.input_dim = require_dim("input_dim", input_dim, minimum=0)
        self.input_space, self.input_prior = Space(input_dim, input_angles), input_prior or Gaussian(0.0, 1.0)
        if not isinstance(self.input_prior, Distribution) or self.input_prior.dim not in (None, input_dim):
            raise InputError(f"input_prior must be a distribution with {input_dim} components.")
        self.dt = 1.0 if dt is None else require_positive("dt", _as_number("dt", dt))
        self._has_own_dt = dt is not None
        self.substeps = None if substeps is None else require_count("substeps", substeps)
        self.horizon = require_count("horizon", horizon)
        self.limit = require_positive("limit", limit)
        self.grid, self.inputs = grid, inputs
        self.prior = self.checked_prior("prior", prior)
        self.inverse_prior = self.checked_prior("inverse_prior", inverse_prior or prior)
        self.initial = self.checked_prior("initial", prior if initial is None else self._as_state(initial))
        self.initial_estimate = self._checked_estimate(initial_estimate)

        constants, actual_noise = constants or {}, actual_noise or {}
        if (g is None) != (action_noise is None):
            raise InputError("Give both g and action_noise, or neither.")
        if strangers := set(actual_noise) - {noise_name for noise_name, _ in ROLES.values()}:
            raise InputError(f"actual_noise takes the keys process, sensor and action, not {sorted(strangers)}.")
        self.dynamics = self._channel("f", f, process_noise, actual_noise, constants)
        self.sensor = self._channel("h", h, sensor_noise, actual_noise, constants)
        self._action = None if g is None else self._channel("g", g, action_noise, actual_noise, constants)
        if any(tensor.dtype == torch.float64 for tensor in chain(self.parameters(), self.buffers())):
            self.double()
        self._try_out(constants, (self.space.angles, sensor_angles, action_angles))

    def __repr__(self) -> str:
        return with_settings(self)

    @property
    def state_dim(self) -> int:
        return self.space.dim

    @property
    def has_action(self) -> bool:
        return self._action is not None

    @property
    def action(self) -> Channel:
        if self._action is None:
            raise InputError("This system has no action. Inverse filters need one built with g and action_noise.")
        return self._action

    @property
    def feedthrough(self) -> bool:
        """Whether the measurement depends on the input directly."""
        return self.sensor.uses_input

    @property
    def fixed_step(self) -> float | None:
        """None if the dynamics depend on dt. Otherwise the step length that they were given, or 0 without one."""
        return None if self.dynamics.follows_dt else self.dt * self._has_own_dt

    def scheduled_inputs(self, runs: int, steps: int) -> Tensor | None:
        if self.inputs is None or isinstance(self.inputs, Distribution):
            return None
        return self.inputs((self.zeros(steps, 1) + 1).cumsum(0)).to(self.zeros()).expand(runs, -1, -1)

    def checked_prior(self, name: str, prior: Distribution) -> Distribution:
        if not isinstance(prior, Distribution):
            raise InputError(f"{name} must be a distribution such as Gaussian(mean, cov), got {prior!r}.")
        if prior.dim not in (None, self.state_dim):
            raise InputError(f"{name} has {prior.dim} components, but the state has {self.state_dim}.")
        return prior

    def draw(self, prior: Distribution, batch: tuple[int, ...], generator: Generator | None) -> Tensor:
        """States (*batch, n) drawn from `prior`, for a filter to start from."""
        branch_off(generator, self.zeros().device)
        like = self.zeros(*batch, self.state_dim)
        states = prior.sample(like, Step(0, generator=generator))
        widest = unknown.WIDEST if like.dtype == torch.float64 else unknown.WIDEST_SAMPLES_IN_FLOAT32
        if narrowing := self._narrowing(prior, widest):
            states = torch.lerp(prior.expectation().expand_as(states), states, narrowing.scales)
        return self.space.wrap(states)

    def draw_start(self, batch: tuple[int, ...], generator: Generator | None) -> Tensor:
        """True states (*batch, n) at step 0, for a simulation."""
        start, like = self.initial, self.zeros(*batch, self.state_dim)
        if start.may_be_infinite and (diagonal(start.covariance(like, Step(0))) >= ceiling(like)).any():
            raise InputError("A simulation cannot start from an infinite variance. Give the system an initial= state.")
        return self.space.wrap(start.sample(like, Step(0, generator=generator)))

    def moments(
        self, prior: Distribution, batch: tuple[int, ...], generator: Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The mean (*batch, n) and the covariance (*batch, n, n) with which a Gaussian filter starts."""
        if isinstance(prior, RandomStart):
            mean, prior = self.draw(prior.means, batch, generator), prior.around
        else:
            mean = self.space.wrap(self.zeros(*batch, self.state_dim) + prior.expectation())
        cov = prior.covariance(mean, Step(0))
        if narrowing := self._narrowing(prior, unknown.WIDEST):
            cov = narrowing.scales.unsqueeze(-1) * cov * narrowing.scales
        return mean, cov.expand(*batch, -1, -1)

    def started(self, prior: Distribution, belief: Any, is_local: bool = True) -> Any:
        """The initial `belief` of a Kalman-type filter, made from `moments`, in the form that a wide prior needs.

        A filter `is_local` if it looks at the model only at its mean, and not across its spread.
        """
        narrowing = self._narrowing(prior.around if isinstance(prior, RandomStart) else prior, unknown.WIDEST)
        if narrowing is None:
            return belief
        channels = (self.dynamics, self.sensor)
        if not is_local and not all(not part.has_slopes or part.is_linear(*self.probe()) for part in channels):
            warnings.warn(
                "The prior is so wide that this filter tries the non-linear model at absurd distances, and may lose "
                "the track. Give the prior the size that the state can really have, or use the EKF.",
                AccuracyWarning,
                stacklevel=2,
            )
        return factored(belief._replace(log_likelihood=belief.log_likelihood + narrowing.log_likelihood))

    def point_out_distortion(self, prior: Distribution) -> None:
        """For an attacker's `prior`: until the data decide, its estimate depends on the ratios of the variances."""
        if (narrowing := self._narrowing(prior, unknown.WIDEST)) and not narrowing.keeps_ratios:
            warnings.warn(
                "The assumed filter's prior variances are too large and too far apart to keep their ratios, so its "
                "first estimates may differ from the attacker's. Use smaller variances, or infinite ones.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _narrowing(self, prior: Distribution, widest: float) -> unknown.Narrowing | None:
        if not unknown.may_be_wide(prior):
            return None
        return unknown.narrowing(prior, (self.dynamics, self.sensor), self.probe(), widest)

    def bank_moments(
        self, prior: Distribution, batch: tuple[int, ...], count: int, spread: float, generator: Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Like `moments`, for the `count` components of a Gaussian sum."""
        if isinstance(prior, RandomStart):
            return self.moments(prior, (*batch, count), generator)
        branch_off(generator, self.zeros().device)
        return split(*self.moments(prior, batch, generator), count, spread, generator)

    def probe(self) -> tuple[Tensor, Step]:
        """A fixed batch of states around the prior, and a step, on which to try the functions."""
        # Both batch axes differ from the state's size, so that indexing the wrong axis shows.
        runs, samples = (size + (size == self.state_dim) for size in (3, 5))
        spread = torch.randn(runs, samples, self.state_dim, generator=Generator().manual_seed(0))
        x = self.prior.expectation().detach() + spread.to(self.zeros())
        u = self.zeros(runs, self.input_dim) + 1
        at = Step(2, u=u, last_u=u)
        return x, situated(at, cov=torch.diag_embed(torch.ones_like(x[:, 0])))

    def _as_state(self, state: Distribution | Numbers) -> Distribution:
        return state if isinstance(state, Distribution) else Gaussian(state, 0.0)

    def _as_noise(self, noise: Noise) -> Distribution:
        return noise if isinstance(noise, Distribution) else Gaussian(0.0, noise)

    def _as_equation(self, name: str, function: Function, constants: Mapping[str, Numbers]) -> Equation:
        if callable(function):
            return Equation(name, function, constants, ROLES[name][1])
        return Matrix(name, function, self.state_dim)

    def _checked_estimate(self, start: Distribution | Callable[..., Tensor] | None) -> Distribution | Equation | None:
        if callable(start) and not isinstance(start, Distribution):
            return Equation("initial_estimate", start, {})
        return None if start is None else self.checked_prior("initial_estimate", start)

    def _channel(
        self, name: str, function: Function, noise: Noise, actual: Mapping[str, Noise], constants: Mapping[str, Numbers]
    ) -> Channel:
        equation, role = self._as_equation(name, function, constants), ROLES[name][0]
        try:
            noises = self._as_noise(noise), None if actual.get(role) is None else self._as_noise(actual[role])
        except InputError as error:
            raise InputError(f"{role}_noise: {error}") from error
        kind = NonAdditiveChannel if "w" in equation.wanted else Channel
        if name != "f" or self.substeps is None:
            return kind(equation, *noises, self.dt, is_transition=name == "f")
        if kind is not Channel or not all(isinstance(n, Gaussian) and not n.mean.any() for n in filter(None, noises)):
            raise InputError("In continuous time, the process noise must be an additive, zero-mean Gaussian.")
        channel = ContinuousChannel(equation, *noises, self.dt, is_transition=True)
        channel.substeps, channel.has_own_dt = self.substeps, self._has_own_dt
        return channel

    @torch.no_grad()
    def _try_out(self, constants: Mapping[str, Numbers], angles: tuple[Iterable[int], ...]) -> None:
        asked_for = {name for module in self.modules() if isinstance(module, Equation) for name in module.wanted}
        if reserved := sorted(set(constants).intersection(RESERVED)):
            raise InputError(f"Rename the constants {reserved}: {', '.join(RESERVED)} are reserved.")
        if {"u", "last_u"} & asked_for and not self.input_dim:
            raise InputError("A function asks for u: give the input's size as input_dim.")
        for channel, its_angles in zip((self.dynamics, self.sensor, self._action), angles, strict=True):
            if channel is not None:
                channel.measure(*self.probe(), its_angles, self.space.angles)
        x, at = self.probe()
        if self.dynamics.noise.may_be_infinite and (self.dynamics.noise_cov(x, at) >= ceiling(x)).any():
            raise InputError("process_noise must be finite. Only a prior, a sensor or an action can have no bound.")
        if self.dynamics.space.dim != self.state_dim:
            raise InputError(f"f returns {self.dynamics.space.dim} components, but the prior has {self.state_dim}.")


def _as_number(name: str, value: Numbers) -> Any:
    """A duration in seconds. What is no single number stays as it is, for an error to show."""
    tensor = None if isinstance(value, str) else as_tensor(name, value)
    return value if tensor is None or tensor.ndim else tensor.item()
