"""Kalman filters for an attacker who does not know the input u (thesis chapter 4).

One recursion serves with and without direct feed-through. The input's change since the last step gets a flat
prior, and is fitted to the innovation by weighted least squares through G = H B + D. The rest of the innovation
goes to the Kalman gain.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, batch_axes, require_batch
from torchinv.core.kalman import GaussianBelief, observed_part
from torchinv.core.linalg import (
    LOG_2PI,
    block_diagonal,
    diagonal,
    identity_like,
    is_constant,
    matvec,
    sandwich,
    whitener,
)
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.transforms import Affine, FirstOrder, stacked, value_and_jacobian
from torchinv.forward.gaussian import HeldStep, KalmanTypeFilter
from torchinv.systems.channel import Channel
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


class Tangents(NamedTuple):
    """The step, linearised with the input held at its last estimate."""

    state: Tensor  # f
    carried: Tensor  # (n, n + p): f's slope in x and in last_u
    driven: Tensor  # (n, p): B, f's slope in this step's u
    sensor: Affine  # h, with its slope H in x
    reach: Tensor  # (m, p): G = H B + D


class UnknownInputEKF(KalmanTypeFilter):
    """Estimates x and u together. The system has feed-through if its h asks for `u`.

    Row j's `input_mean` estimates row j's u. Any `u` passed to the filter is ignored. Where missing measurements
    leave the input undetermined, its change is given the covariance of the system's `input_prior`.

    Args:
        use_newest_input: As the thesis prints it, the state is moved by the previous estimate of the input, so it
            lags when the input jumps. True moves it by the newest one.
    """

    transform = FirstOrder()

    def __init__(self, system: System, *, use_newest_input: bool = False, prior: Distribution | None = None) -> None:
        super().__init__(system, prior=prior)
        name = type(self).__name__
        if not system.input_dim:
            raise InputError(f"{name} needs a system with an input, such as systems.Linear3Input().")
        if type(system.dynamics) is not Channel:
            raise InputError(f"{name} needs discrete time and additive process noise.")
        self.use_newest_input = use_newest_input
        with torch.no_grad():
            rank = int(torch.linalg.matrix_rank(self._probed().reach).max())
        if rank < system.input_dim:
            condition = "D" if system.feedthrough else "H B"
            raise InputError(
                f"{name} needs rank({condition}) = {system.input_dim}, the size of the input, but it is {rank}. "
                "Each component of u must show in the measurement of its own step."
            )

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> GaussianBelief:
        mean, cov = self.system.moments(self.prior, batch_axes(runs), generator)
        return GaussianBelief.start(*stacked((mean, cov), (self.system.input_prior.expectation(), self._input_cov())))

    def step(self, belief: GaussianBelief, y: Tensor, at: Step) -> GaussianBelief:
        return self._held_step(belief, y, at)[0]

    def estimate(self, belief: GaussianBelief) -> Estimate:
        return self._estimate_from(belief)

    def shift(self, belief: GaussianBelief, offset: Tensor) -> GaussianBelief:
        offset = pad(offset, (0, self.input_dim))
        return belief._replace(mean=self._vector_space.wrap(belief.mean + offset))

    def _held_step(self, belief: GaussianBelief, y: Tensor, at: Step) -> tuple[GaussianBelief, HeldStep]:
        require_batch(belief.log_likelihood, y)
        dim, space = self.space.dim, self.system.sensor.space
        model = self._tangents(belief.mean, at)
        noise_cov = self.system.dynamics.noise_cov(model.state, self._with_input(belief.mean, at))
        cov = sandwich(model.carried, belief.cov) + noise_cov
        innovation, observed = space.residual(y, model.sensor.value)
        sensor = observed_part(model.sensor, observed)
        reach = torch.where(observed.unsqueeze(-1), model.reach, 0.0)

        white = whitener(sensor.output_cov(cov), observed)
        information = white.divide(reach.mT) @ reach
        undetermined = (diagonal(whitener(information).factor) == 0).any(-1).to(cov)
        change_prior = whitener(self._input_cov())
        posterior = whitener(information + undetermined[..., None, None] * change_prior.precision)
        input_gain = posterior.precision @ white.divide(reach.mT)
        kalman_gain = white.divide(cov @ sensor.slope.mT)
        state_gain = kalman_gain + (model.driven - kalman_gain @ reach) @ input_gain
        gain = torch.cat([state_gain, input_gain], -2)

        # The error of (x, u) is linear in the prediction's error, the input's change and the sensor noise.
        before = block_diagonal(cov, undetermined[..., None, None] * self._input_cov())
        effect = identity_like(before) + pad(model.driven, (dim, 0, 0, self.input_dim))
        seen = torch.cat([sensor.slope.expand(*reach.shape[:-1], -1), reach], -1)
        cov = sandwich(effect - gain @ seen, before) + sandwich(gain, sensor.noise_cov)

        # The innovation's density with the input's change integrated out.
        change = matvec(input_gain, innovation)
        log_density = white.log_prob(innovation - matvec(reach, change)) + undetermined * change_prior.log_prob(change)
        log_density = log_density + self.input_dim * LOG_2PI - posterior.log_normaliser
        if not self.use_newest_input:
            newest = (model.driven - kalman_gain @ sensor.slope @ model.driven) @ input_gain
            gain = gain - pad(newest, (0, 0, 0, self.input_dim))

        def held(z: Tensor, y: Tensor) -> Tensor:
            guessed = self._with_input(z, at)
            state = self.system.dynamics.expected(z[..., :dim], guessed)
            residual, _ = space.residual(y, self.system.sensor.expected(state, guessed))
            return torch.cat([state, z[..., dim:]], -1) + matvec(gain, residual)

        mean = torch.cat([model.state, belief.mean[..., dim:]], -1) + matvec(gain, innovation)
        return GaussianBelief(self._vector_space.wrap(mean), cov, belief.log_likelihood + log_density), held

    def _tangents(self, z: Tensor, at: Step) -> Tangents:
        dim, size, system = self.space.dim, self.input_dim, self.system

        def f(both: Tensor) -> Tensor:
            x, last_u, u = both.split([dim, size, size], -1)
            return system.dynamics.expected(x, replace(at, u=u, last_u=last_u))

        def h(both: Tensor) -> Tensor:
            return system.sensor.expected(both[..., :dim], self._with_input(both, at))

        state, f_slope = value_and_jacobian(f, torch.cat([z, z[..., dim:]], -1))
        value, h_slope = value_and_jacobian(h, torch.cat([state, z[..., dim:]], -1))
        carried, driven = f_slope.split([dim + size, size], -1)
        sensor = Affine(value, h_slope[..., :dim], system.sensor.noise_cov(state, self._with_input(z, at)))
        return Tangents(state, carried, driven, sensor, sensor.slope @ driven + h_slope[..., dim:])

    def _probed(self) -> Tangents:
        x, at = self.system.probe()
        return self._tangents(torch.cat([x, x.sum(-1, keepdim=True).expand(-1, -1, self.input_dim)], -1), at)

    def _with_input(self, z: Tensor, at: Step) -> Step:
        """`at` with the estimate in z for the input, whatever the true one is."""
        return replace(at, u=z[..., self.space.dim :], last_u=z[..., self.space.dim :])

    def _input_cov(self) -> Tensor:
        return self.system.input_prior.covariance(self.zeros(self.input_dim), Step(0))

    def _default_inputs(self, runs: int, steps: int) -> Tensor:
        return self.zeros(runs, steps, self.input_dim)

    # z is the state, then the input.

    @property
    def _vector_space(self) -> Space:
        return Space.joined(self.space, self.system.input_space)

    def _estimate_from(self, z: GaussianBelief) -> Estimate:
        dim = self.space.dim
        return replace(super()._estimate_from(z), input_mean=z.mean[..., dim:], input_cov=z.cov[..., dim:, dim:])


class UnknownInputKF(UnknownInputEKF):
    """Gillijns and De Moor's unbiased minimum-variance filters, whose errors do not depend on the input.

    It needs a linear system. Otherwise it is used like `UnknownInputEKF`.
    """

    def __init__(self, system: System, *, prior: Distribution | None = None) -> None:
        super().__init__(system, use_newest_input=True, prior=prior)
        with torch.no_grad():
            model = self._probed()
        if not all(map(is_constant, (model.carried, model.driven, model.sensor.slope, model.reach))):
            raise InputError("UnknownInputKF needs f and h to be linear in x and u. Use UnknownInputEKF.")
