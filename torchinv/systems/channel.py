"""A function of the state plus noise: the form that the dynamics, the sensor and the action all take."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchinv.core.ensemble import Forecast
from torchinv.core.errors import InputError
from torchinv.core.module import Module, as_tensor
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import per_sample
from torchinv.core.transforms import Affine, value_and_jacobian
from torchinv.systems.distributions import Distribution
from torchinv.systems.equation import Equation, Matrix


class Channel(Module):
    """output = function(x) + noise, for states x with any leading axes.

    The function sees the `k` and `t` of the state that it is given. For a transition, that is the step before
    the one being reached.
    """

    def __init__(self, function: Equation, noise: Distribution, dt: float, is_transition: bool = False) -> None:
        super().__init__()
        self.function, self.noise, self.dt, self.is_transition = function, noise, dt, is_transition

    def measure(self, x: Tensor, at: Step, angles: Iterable[int]) -> None:
        """Learn the output's size from one call, and check the noise against it."""
        name = self.function.name
        try:
            value = self._evaluate(x, self._seen(at))
        except (RuntimeError, IndexError, TypeError) as error:
            raise InputError(
                f"{name} failed on a batch of states with shape {tuple(x.shape)}: {error}\n"
                "Index components as x[..., 0], and note that dt and t have shape (..., 1)."
            ) from error
        self.space = Space(value.shape[-1], angles)
        if self.noise.dim not in (None, self.space.dim):
            raise InputError(f"{name} returns {self.space.dim} components, but its noise has {self.noise.dim}.")

    def expected(self, x: Tensor, at: Step) -> Tensor:
        return self._evaluate(x, self._seen(at)) + self.noise.expectation()

    def moments(self, x: Tensor, at: Step) -> tuple[Tensor, Tensor]:
        """The output's mean and covariance for a known x."""
        value = self.expected(x, at)
        return value, self.noise.covariance(value, self._seen(at))

    def sample(self, x: Tensor, at: Step) -> Tensor:
        at = self._seen(at)
        value = self._evaluate(x, at)
        return self.space.wrap(value + self.noise.sample(value, at))

    def log_prob(self, output: Tensor, x: Tensor, at: Step) -> Tensor:
        """The log-density of one `output` (*batch, m), with NaN skipped, for each x (*batch, ..., n)."""
        residual, observed = self.space.residual(per_sample(output, x), self.expected(x, at))
        return self.noise.log_prob(residual + self.noise.expectation(), observed, self._seen(at))

    def linearise(self, x: Tensor, at: Step) -> Affine:
        """The first-order Taylor model about x."""
        if isinstance(self.function, Matrix):
            value, slope = self.expected(x, at), self.function.matrix
        else:
            value, slope = value_and_jacobian(lambda point: self.expected(point, at), x)
        return Affine(self.space.wrap(value), slope, self.noise.covariance(value, self._seen(at)))

    def forecast(self, members: Tensor, at: Step) -> Forecast:
        """What each of `members` (*batch, M, n) would put out."""
        values, at = self.expected(members, at), self._seen(at)
        noise = self.noise.sample(values, at) - self.noise.expectation()
        return Forecast(values, noise, self.noise.covariance(values[..., 0, :], at), self.space)

    def require_density(self, user: str) -> None:
        if not self.noise.has_density:
            raise InputError(
                f"{user} weighs particles by the density of the noise on {self.function.name}, and a singular "
                "covariance has none. Give every component some variance, or use a Kalman filter."
            )

    def require_linear(self, user: str, alternative: str, x: Tensor, at: Step) -> None:
        """Refuse a function whose Jacobian differs between the probe states x."""
        with torch.no_grad():
            slope = self.linearise(x, at).slope
            slopes = slope.reshape(-1, *slope.shape[-2:])
            if not torch.allclose(slopes, slopes[:1], rtol=1e-4, atol=1e-6 * float(slopes.abs().max())):
                raise InputError(f"{user} needs a linear {self.function.name}. Use {alternative}.")

    def _seen(self, at: Step) -> Step:
        if at.dt is None:
            at = replace(at, dt=self.dt, t=at.k * self.dt if at.t is None else at.t)
        if not self.is_transition:
            return at
        return replace(at, k=at.k - 1, t=None if at.t is None else at.t - as_tensor("dt", at.dt))

    def _evaluate(self, x: Tensor, at: Step) -> Tensor:
        value = self.function(x, at)
        if not isinstance(value, Tensor) or value.ndim != x.ndim or value.shape[:-1] != x.shape[:-1]:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise InputError(
                f"{self.function.name} must map a tensor (..., n) to a tensor (..., m), but for shape "
                f"{tuple(x.shape)} it returned {got}. Keep the last axis, as in x[..., :1]."
            )
        return value.to(x.dtype)
