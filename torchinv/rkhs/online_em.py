"""The recursion of the RKHS filters, forward and inverse: filter one step, then refit the model (thesis chapter 6)."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import require_batch
from torchinv.core.linalg import identity_like, sandwich, whitener
from torchinv.core.module import Module, Numbers
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import per_sample, repeat_for, select
from torchinv.core.transforms import Function
from torchinv.model.channel import Channel
from torchinv.model.distributions import Distribution, Gaussian
from torchinv.model.system import System
from torchinv.rkhs.dictionaries import ALD, Dictionary
from torchinv.rkhs.kernel_regression import KernelFit, KernelRegression
from torchinv.rkhs.smoothing import Noisy, Smoothed, Smoother

# The initial guess at a noise counts as this many steps. Without it, the first step's perfect fit would erase it.
INITIAL_NOISE_STEPS = 10.0


class Learned(NamedTuple):
    """What has been learned of one equation. None marks a part that is known."""

    fit: KernelFit | None
    noise_cov: Tensor | None  # (*batch, m, m)
    steps: Tensor  # (*batch), how many steps have contributed


class RKHSBelief(NamedTuple):
    state: Any  # a Gaussian or an ensemble
    transition: Learned
    observation: Learned
    prediction: Tensor  # (*batch, m), of this step's observation before it was seen


class Unknown(Module):
    """One equation of the model. An unknown function is a baseline plus a kernel expansion."""

    def __init__(self, channel: Channel, regression: KernelRegression | None, guess: Distribution | None) -> None:
        super().__init__()
        self.channel, self.regression, self.guess = channel, regression, guess

    def init(self, batch: tuple[int, ...]) -> Learned:
        like = self.zeros(*batch, self.channel.space.dim)
        noise_cov = None if self.guess is None else self.guess.covariance(like, Step(0)).expand(*like.shape, -1)
        return Learned(None if self.regression is None else self.regression.init(batch), noise_cov, self.zeros(*batch))

    def current(self, learned: Learned, baseline: Function, given: Tensor, at: Step) -> Noisy:
        """The equation as it stands. `given` (*batch, e) are the kernel's inputs beside the state."""

        def function(x: Tensor) -> Tensor:
            if self.regression is None:
                return self.channel.expected(x, at)
            value: Tensor = baseline(x) + self.regression(learned.fit, _beside(x, given))
            return value

        noise_cov = self.channel.noise_cov(given, at) if learned.noise_cov is None else learned.noise_cov
        return Noisy(
            function, noise_cov, self.channel.raw_space if self.regression is None else Space(self.channel.space.dim)
        )

    def refit(
        self, learned: Learned, smoothed: Smoothed, source: slice, error: Function, given: Tensor, observed: Tensor
    ) -> Learned:
        """One EM step. `source` picks the equation's input from z, and `error(z)` is its residual."""
        regression, old, dim = self.regression, learned.fit, self.channel.space.dim
        if regression is None or old is None:
            if learned.noise_cov is None:
                return learned
            fit, residual_cov = None, smoothed.second_moment(error, dim)
        else:
            offered, size = regression.offer(old, _beside(smoothed.z[..., source], given)), regression.dictionary.size

            def features_and_target(z: Tensor) -> Tensor:
                inputs = _beside(z[..., source], given)
                return torch.cat([regression.features(offered, inputs), regression(old, inputs) + error(z)], -1)

            moment = smoothed.second_moment(features_and_target, size + dim)
            fit = regression.absorb(offered, moment[..., :size, :size], moment[..., size:, :size], observed)
            identity = identity_like(moment[..., size:, size:]).expand(*moment.shape[:-2], -1, -1)
            residual_cov = sandwich(torch.cat([-fit.coefficients, identity], -1), moment)
        noise_cov, steps = learned.noise_cov, learned.steps + 1
        if noise_cov is not None:
            # A missing residual counts with its mean and covariance given the observed ones.
            fill = whitener(noise_cov, observed).divide(noise_cov)
            residual_cov = sandwich(fill, residual_cov) + sandwich(identity_like(fill) - fill, noise_cov)
            noise_cov = noise_cov + (residual_cov - noise_cov) / (steps + INITIAL_NOISE_STEPS)[..., None, None]
        return Learned(fit, noise_cov, steps)


def _beside(x: Tensor, given: Tensor) -> Tensor:
    return torch.cat([x, repeat_for(given, x)], -1)


class OnlineEM(Module):
    """Tracks a state whose model is learned on the way. `RKHSEKF` describes the options.

    `known` is a subset of f, h, Q and R, where h and R belong to `sensor`. With `anchored`, each step is also given
    a vector that the state stays near.
    """

    def __init__(
        self,
        system: System,
        sensor: Channel,
        smoother: Smoother,
        known: Collection[str],
        anchored: bool,
        *,
        dictionary: Dictionary | None = None,
        kernel_width: Numbers = 2.0,
        ridge: float = 0.1,
        initial_process_noise: Numbers = 1.0,
        initial_observation_noise: Numbers = 1.0,
        transition_bound: float | None = None,
        observation_bound: float | None = None,
    ) -> None:
        super().__init__()
        if {"f", "Q"}.intersection(known) and not system.dynamics.is_plain:
            raise InputError("A known f or Q needs discrete time and additive process noise.")
        if "h" in known and "cov" in sensor.function.wanted:
            raise InputError("This g asks for the attacker's covariance, which an RKHS filter does not model.")
        self.system, self.smoother, self.anchored = system, smoother, anchored
        # With nothing else to fix the state's meaning, a sensor that starts at zero would stay there for ever.
        self.sensor_starts_direct = "f" not in known and not anchored

        def unknown(channel: Channel, names: str, parts: list[Space], guess: Numbers, bound: float | None) -> Unknown:
            inputs = Space.joined(system.space, *parts)
            regression = KernelRegression(inputs, channel.space.dim, dictionary or ALD(), kernel_width, ridge, bound)
            noise = Gaussian(0.0, guess)
            if noise.dim not in (None, channel.space.dim):
                raise InputError(f"The initial {names[1]} has {noise.dim} components, expected {channel.space.dim}.")
            return Unknown(channel, None if names[0] in known else regression, None if names[1] in known else noise)

        self.delayed = "last_u" in system.dynamics.function.wanted
        drivers = [system.input_space] * (1 + self.delayed) + [system.space] * anchored
        self.transition = unknown(system.dynamics, "fQ", drivers, initial_process_noise, transition_bound)
        seen = [system.input_space] * sensor.uses_input
        self.observation = unknown(sensor, "hR", seen, initial_observation_noise, observation_bound)
        self.to(system.zeros())

    def init(self, prior: Distribution, batch: tuple[int, ...], generator: Generator | None) -> RKHSBelief:
        state = self.smoother.start(self.system, prior, batch, generator)
        prediction = self.zeros(*batch, self.observation.channel.space.dim)
        return RKHSBelief(state, self.transition.init(batch), self.observation.init(batch), prediction)

    def step(self, belief: RKHSBelief, observation: Tensor, anchor: Tensor | None, at: Step) -> RKHSBelief:
        require_batch(belief.state.log_likelihood, observation)
        space, observed_space, dim = self.system.space, self.observation.channel.space, self.system.state_dim
        drivers, seen = self._given(belief, anchor, at)
        f, h = self.equations(belief, anchor, at)
        smoothed = self.smoother.step(belief.state, f, h, observation, at.generator)
        new, previous, observed = slice(dim), slice(dim, None), ~observation.isnan()

        def transition_error(z: Tensor) -> Tensor:
            return space.wrap(z[..., new] - f.function(z[..., previous]))

        def observation_error(z: Tensor) -> Tensor:
            return observed_space.residual(per_sample(observation, z), h.function(z[..., new]))[0]

        everything = torch.ones_like(smoothed.z[..., new], dtype=torch.bool)
        refitted = RKHSBelief(
            smoothed.belief,
            self.transition.refit(belief.transition, smoothed, previous, transition_error, drivers, everything),
            self.observation.refit(belief.observation, smoothed, new, observation_error, seen, observed),
            smoothed.prediction,
        )
        # A step that observes nothing would only confirm the model to itself.
        return select(
            observed.any(-1), refitted, belief._replace(state=smoothed.belief, prediction=smoothed.prediction)
        )

    def equations(self, belief: RKHSBelief, anchor: Tensor | None, at: Step) -> tuple[Noisy, Noisy]:
        drivers, seen = self._given(belief, anchor, at)
        dim, observed_dim = self.system.state_dim, self.observation.channel.space.dim

        def stay(x: Tensor) -> Tensor:
            return x if anchor is None else repeat_for(anchor, x)

        def direct(x: Tensor) -> Tensor:
            x = pad(x, (0, observed_dim - dim))
            # Periodic kernels could not cancel the jump of an angle that is observed as a plain number.
            jumps = set(self.system.space.angles) - set(self.observation.channel.space.angles)
            smooth = torch.lerp(x, x.sin(), x.new_tensor([index in jumps for index in range(observed_dim)]))
            return smooth * self.sensor_starts_direct

        return (
            self.transition.current(belief.transition, stay, drivers, at),
            self.observation.current(belief.observation, direct, seen, at),
        )

    def estimate(self, belief: RKHSBelief) -> Estimate:
        return replace(self.smoother.estimate(belief.state), prediction=belief.prediction)

    def _given(self, belief: RKHSBelief, anchor: Tensor | None, at: Step) -> tuple[Tensor, Tensor]:
        """The kernels' inputs beside the state, for the transition and for the observation."""

        def each_run(name: str, wanted: object) -> Tensor:
            if not wanted:
                return belief.prediction[..., :0]
            if getattr(at, name) is None:
                raise InputError(f"The system has a known input: pass Step(k, {name}=...).")
            return repeat_for(getattr(at, name).to(belief.prediction), belief.prediction)

        drivers = [each_run("u", self.system.input_dim), each_run("last_u", self.delayed)]
        return torch.cat(drivers if anchor is None else [*drivers, anchor], -1), each_run(
            "u", self.observation.channel.uses_input
        )


def checked_known(known: Collection[str], allowed: tuple[str, ...]) -> set[str]:
    if not isinstance(known, list | tuple | set) or not set(known) <= set(allowed):
        raise InputError(f"known must be a list with any of {', '.join(allowed)}, got {known!r}.")
    return set(known)
