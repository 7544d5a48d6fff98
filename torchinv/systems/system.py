"""The model of a defender, and of the attacker that watches it."""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import chain

import torch
from torch import Generator, Tensor

from torchinv.core.errors import InputError, require_count, require_positive
from torchinv.core.module import Module, Numbers
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.systems.channel import Channel
from torchinv.systems.distributions import Distribution, Gaussian
from torchinv.systems.equation import CONTEXT, Equation, Matrix

Function = Callable[..., Tensor] | Numbers
Noise = Distribution | Numbers


class System(Module):
    """x[k+1] = f(x[k]) + process noise, y[k] = h(x[k]) + sensor noise, a[k] = g(xhat[k]) + action noise.

    Args:
        f, h, g: Matrices, or functions or modules from (..., n) to (..., m). After the state, a function can
            name any of `k`, `t`, `dt`, `u` and the `constants`. Forward filters need no `g`.
        process_noise, sensor_noise, action_noise: Distributions, or the `cov` of a zero-mean `Gaussian`.
        prior: The attacker's belief about the state at step 0. It fixes the state's size.
        inverse_prior: The defender's belief about the attacker's estimate at step 0. By default `prior`.
        initial: The true state at step 0 in simulations, as a distribution or a vector. By default `prior`.
        constants: Named numbers that the functions can ask for. They follow `.to()` and can be parameters.
        input_dim: The size of the known input `u`.
        dt: The step length where the data give none.
        angles, sensor_angles, action_angles: The components of x, y and a that are angles in radians.
        horizon: The number of steps that a simulation takes by default.
        limit: Simulation treats a run as diverged once a component of x or xhat exceeds this size.
    """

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
        initial: Distribution | Numbers = None,
        constants: Mapping[str, Numbers] | None = None,
        input_dim: int = 0,
        dt: float = 1.0,
        angles: Iterable[int] = (),
        sensor_angles: Iterable[int] = (),
        action_angles: Iterable[int] = (),
        horizon: int = 100,
        limit: float = math.inf,
    ) -> None:
        super().__init__()
        if (g is None) != (action_noise is None):
            raise InputError("Give both g and action_noise, or neither.")
        self.space = Space(getattr(prior, "dim", None) or 1, angles)
        self.input_dim = require_count("input_dim", input_dim, minimum=0)
        self.dt = require_positive("dt", dt)
        self.horizon = require_count("horizon", horizon)
        self.limit = require_positive("limit", limit)
        self.prior = self.checked_prior("prior", prior)
        self.inverse_prior = self.checked_prior("inverse_prior", inverse_prior or prior)
        if initial is not None and not isinstance(initial, Distribution):
            initial = Gaussian(initial, 0.0)
        self.initial = self.checked_prior("initial", initial or prior)

        constants = constants or {}
        self.dynamics = self._channel("f", f, "process_noise", process_noise, constants)
        self.sensor = self._channel("h", h, "sensor_noise", sensor_noise, constants)
        self._action = None if g is None else self._channel("g", g, "action_noise", action_noise, constants)
        channels = [channel for channel in (self.dynamics, self.sensor, self._action) if channel]
        asked_for = {name for channel in channels for name in channel.function.wanted if name not in CONTEXT}
        if unused := sorted(set(constants) - asked_for):
            raise InputError(f"No function asks for the constants {unused}. ({', '.join(CONTEXT)} are reserved.)")
        if not input_dim and any("u" in m.wanted for m in self.modules() if isinstance(m, Equation)):
            raise InputError("A function asks for u: give the input's size as input_dim.")

        if any(tensor.dtype == torch.float64 for tensor in chain(self.parameters(), self.buffers())):
            self.double()
        with torch.no_grad():
            for channel, its_angles in zip(channels, (self.space.angles, sensor_angles, action_angles), strict=False):
                channel.measure(*self.probe(), its_angles)
        if self.dynamics.space.dim != self.state_dim:
            raise InputError(f"f returns {self.dynamics.space.dim} components, but the prior has {self.state_dim}.")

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

    def checked_prior(self, name: str, prior: Distribution) -> Distribution:
        if not isinstance(prior, Distribution):
            raise InputError(f"{name} must be a distribution such as Gaussian(mean, cov), got {prior!r}.")
        if prior.dim not in (None, self.state_dim):
            raise InputError(f"{name} has {prior.dim} components, but the state has {self.state_dim}.")
        return prior

    def draw(self, prior: Distribution, batch: tuple[int, ...], generator: Generator | None) -> Tensor:
        """States (*batch, n) drawn from `prior`."""
        return self.space.wrap(prior.sample(self.zeros(*batch, self.state_dim), Step(0, generator=generator)))

    def moments(self, prior: Distribution, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The mean (*batch, n) and the covariance (*batch, n, n) of `prior`."""
        mean = self.space.wrap(self.zeros(*batch, self.state_dim) + prior.expectation())
        return mean, prior.covariance(mean, Step(0)).expand(*batch, -1, -1)

    def probe(self) -> tuple[Tensor, Step]:
        """A fixed batch of states around the prior, and a step, on which to try the functions."""
        # Both batch axes differ from the state's size, so that indexing the wrong axis shows.
        runs, samples = (size + (size == self.state_dim) for size in (3, 5))
        spread = torch.randn(runs, samples, self.state_dim, generator=Generator().manual_seed(0))
        x = self.prior.expectation().detach() + spread.to(self.zeros())
        return x, Step(2, u=self.zeros(runs, self.input_dim) + 1)

    def _channel(
        self, name: str, function: Function, noise_name: str, noise: Noise, constants: Mapping[str, Numbers]
    ) -> Channel:
        equation = Equation(name, function, constants) if callable(function) else Matrix(name, function, self.state_dim)
        try:
            noise = noise if isinstance(noise, Distribution) else Gaussian(0.0, noise)
        except InputError as error:
            raise InputError(f"{noise_name}: {error}") from error
        return Channel(equation, noise, self.dt, is_transition=name == "f")
