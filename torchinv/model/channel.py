"""A function of the state plus noise: the form that the dynamics, the sensor and the action all take."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchinv.core.ensemble import Forecast
from torchinv.core.errors import InputError
from torchinv.core.filter import Belief, Filter
from torchinv.core.linalg import is_constant
from torchinv.core.module import Module
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import per_sample
from torchinv.core.transforms import Affine, FirstOrder, Function, SecondOrder, Transform
from torchinv.model.distributions import Distribution
from torchinv.model.equation import Equation, Matrix, situated


class Channel(Module):
    """output = function(x) + noise, for states x with any leading axes.

    Filters model `noise`. Simulation draws `actual_noise`, if it differs. The function sees the `k` and `t` of
    the state that it is given. For a transition, that is the step before the one being reached.
    """

    def __init__(
        self, function: Equation, noise: Distribution, actual_noise: Distribution | None, dt: float, is_transition: bool
    ) -> None:
        super().__init__()
        self.function, self.noise, self.actual_noise = function, noise, actual_noise
        self.dt, self.is_transition = dt, is_transition

    def measure(self, x: Tensor, at: Step, angles: Iterable[int], state_angles: Sequence[int]) -> None:
        """Learn the output's size from one call, and check the noise against it."""
        name = self.function.name
        try:
            value = self._evaluate(x, self._seen(at))
        except InputError:
            raise
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"{name} failed on a batch of states with shape {tuple(x.shape)}: {error}\n"
                "Index components as x[..., 0], and note that dt and t have shape (..., 1)."
            ) from error
        others_moved = x + 1
        others_moved[0, 0] = x[0, 0]
        if not torch.allclose(self._evaluate(others_moved, self._seen(at))[0, 0], value[0, 0], equal_nan=True):
            raise InputError(
                f"The result of {name} for one state depends on the others in its batch, or on chance. Give sums and "
                "norms dim=-1, and put modules with dropout or batch norm in eval() mode."
            )
        self.space = Space(value.shape[-1], angles)
        self.raw_space = Space(self.space.dim, self._wrapped_by_function(x, value, at, state_angles))
        like = self._noise_like(value)
        for noise in filter(None, (self.noise, self.actual_noise)):
            if noise.dim not in (None, like.shape[-1]):
                raise InputError(f"{name} returns {self.space.dim} components, but its noise has {noise.dim}.")
            # A trial draw, so that a covariance function of the wrong shape shows now.
            noise.sample(like, replace(self._seen(at), generator=torch.Generator(x.device)))

    @property
    def uses_input(self) -> bool:
        equations = [module for module in self.modules() if isinstance(module, Equation)]
        return any(name in ("u", "last_u") for equation in equations for name in equation.wanted)

    @property
    def is_plain(self) -> bool:
        """Whether a step is one call of the function plus noise, which no subclass's is."""
        return type(self) is Channel

    def seeing(self, attacker: Filter, belief: Belief, at: Step) -> Step:
        """`at` with the attacker's covariance, if this channel's function asks for it."""
        return situated(at, cov=attacker.estimate(belief).cov) if "cov" in self.function.wanted else at

    def expected(self, x: Tensor, at: Step) -> Tensor:
        return self._evaluate(x, self._seen(at)) + self.noise.expectation()

    def noise_cov(self, x: Tensor, at: Step) -> Tensor:
        """The noise's covariance, for the batch of `x`."""
        return self.noise.covariance(self._noise_like(x), self._seen(at))

    def sample(self, x: Tensor, at: Step, actual: bool = False) -> Tensor:
        at = self._seen(at)
        value = self._evaluate(x, at)
        return self.space.wrap(value + self._drawn_from(actual).sample(value, at))

    def log_prob(self, output: Tensor, x: Tensor, at: Step) -> Tensor:
        """The log-density of one `output` (*batch, m), with NaN skipped, for each x (*batch, ..., n)."""
        if self.is_plain and not self.space.angles:  # only wrapping needs the noise's mean
            at = self._seen(at)
            return self.noise.log_prob(*self.space.residual(per_sample(output, x), self._evaluate(x, at)), at)
        residual, observed = self.space.residual(per_sample(output, x), self.expected(x, at))
        return self.noise_log_prob(residual, observed, at)

    def noise_log_prob(self, deviation: Tensor, observed: Tensor, at: Step) -> Tensor:
        """The noise's log-density at `deviation` from its mean."""
        return self.noise.log_prob(deviation + self.noise.expectation(), observed, self._seen(at))

    def push(self, transform: Transform, mean: Tensor, cov: Tensor, at: Step) -> Affine:
        """An affine model of the output for a state N(mean, cov)."""
        if isinstance(self.function, Matrix):  # every transform is exact for these
            return Affine(self.space.wrap(self.expected(mean, at)), self.function.matrix, self.noise_cov(mean, at))
        model = transform(lambda x: self.expected(x, at), mean, cov, self.raw_space)
        return model._replace(value=self.space.wrap(model.value)).plus_noise(self.noise_cov(mean, at))

    def held(self, transform: Transform, mean: Tensor, cov: Tensor, value: Tensor, at: Step) -> Function:
        """`value`, the result of pushing N(mean, cov), as a function of the mean with the covariance held."""
        if not isinstance(transform, SecondOrder):
            return lambda x: self._pushed_mean(transform, x, cov, at)
        # The Hessian term is held too. Its derivative grows with the covariance, and makes the I-SOEKF diverge.
        correction = value - self.expected(mean, at)
        return lambda x: self.expected(x, at) + correction

    def _pushed_mean(self, transform: Transform, mean: Tensor, cov: Tensor, at: Step) -> Tensor:
        transform = FirstOrder() if isinstance(self.function, Matrix) else transform
        return transform.mean(lambda x: self.expected(x, at), mean, cov, self.raw_space)

    def is_curved_under(self, transform: Transform) -> bool:
        """Whether the result of `push` has a curvature."""
        return isinstance(transform, SecondOrder) and not isinstance(self.function, Matrix)

    def input_dim(self, state_dim: int) -> int:
        """The size of the Gaussian that `push` hands to its transform."""
        return state_dim

    def forecast(self, members: Tensor, at: Step) -> Forecast:
        """What each of `members` (*batch, M, n) would put out."""
        values = self.expected(members, at)
        noise = self.noise.sample(values, self._seen(at)) - self.noise.expectation()
        return Forecast(values, noise, self.noise_cov(members[..., 0, :], at))

    def require_density(self, user: str) -> None:
        if not self.noise.has_density:
            raise InputError(
                f"{user} weighs particles by the density of the noise on {self.function.name}, and a singular "
                "covariance has none. Give every component some variance, or use a Kalman filter."
            )

    @torch.no_grad()
    def require_linear(self, user: str, alternative: str, x: Tensor, at: Step) -> None:
        """Refuse a function whose tangent model differs between the probe states x."""
        tangent = self.push(FirstOrder(), x, torch.diag_embed(torch.ones_like(x)), at)
        if not (is_constant(tangent.slope) and is_constant(tangent.noise_cov)):
            raise InputError(f"{user} needs a linear {self.function.name}. Use {alternative}.")

    def _wrapped_by_function(self, x: Tensor, value: Tensor, at: Step, state_angles: Sequence[int]) -> list[int]:
        """The angles in which the function's raw output may jump by a turn.

        The others follow the state through whole turns. Wrapping those would fold back sigma points that lie more
        than half a turn from the mean, and the UKF would differ from the KF on a linear model.
        """
        turned = x.clone()
        turned[..., list(state_angles)] += 20 * math.pi
        change = (self._evaluate(turned, self._seen(at)) - value).abs().flatten(0, -2).amin(0)
        return [index for index in self.space.angles if change[index] < 3 * math.pi]

    def _drawn_from(self, actual: bool) -> Distribution:
        return (actual and self.actual_noise) or self.noise

    def _noise_like(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand(*x.shape[:-1], self.space.dim)

    def _seen(self, at: Step) -> Step:
        k, dt, t = at.k, at.dt, at.t
        if dt is None:
            dt, t = self.dt, k * self.dt if t is None else t
        if self.is_transition:
            k, t = k - 1, None if t is None else t - dt
        fields: dict[str, Any] = vars(at) | {"k": k, "dt": dt, "t": t}
        return type(at)(**fields)

    def _evaluate(self, x: Tensor, at: Step) -> Tensor:
        try:
            value = self.function(x, at)
        except RuntimeError as error:
            if "numpy" not in str(error).lower():
                raise
            raise InputError(f"{self.function.name} uses NumPy, which autodiff cannot follow. Use torch.") from error
        if not isinstance(value, Tensor) or value.ndim != x.ndim or value.shape[:-1] != x.shape[:-1]:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise InputError(
                f"{self.function.name} must map a tensor (..., n) to a tensor (..., m), but for shape "
                f"{tuple(x.shape)} it returned {got}. Keep the last axis, as in x[..., :1]."
            )
        return value.to(x.dtype)


def follows_a_system(module: Module) -> bool:
    """Such a filter may start from a prior and use the time, so it cannot begin in the middle of a run."""
    return any(isinstance(part, Channel) for part in module.modules())
