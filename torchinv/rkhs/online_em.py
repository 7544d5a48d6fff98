"""The recursion of the RKHS filters, forward and inverse: filter one step, then refit the model (thesis chapter 6)."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import require_batch
from torchinv.core.linalg import identity_like
from torchinv.core.module import Module, Numbers
from torchinv.core.shortcuts import surely
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import pad_dims, per_sample, repeat_for, select
from torchinv.model.channel import Channel
from torchinv.model.distributions import Distribution, Gaussian
from torchinv.model.system import System
from torchinv.rkhs.dictionaries import ALD, Dictionary
from torchinv.rkhs.equations import Learned, Setting, Unknown
from torchinv.rkhs.kernel_regression import KernelRegression
from torchinv.rkhs.noise_scales import NoiseScales, Sensitivity, rescaled
from torchinv.rkhs.smoothing import Noisy, Smoothed, Smoother
from torchinv.rkhs.unseen import narrowed, secants, seen_part


class RKHSBelief(NamedTuple):
    state: Any  # a Gaussian or an ensemble
    transition: Learned
    observation: Learned
    prediction: Tensor  # (*batch, m), of this step's observation before it was seen
    unseen: Tensor | None = None  # (*batch, n, n), float64, while f is learned through a known h
    sensitivity: Sensitivity | None = None  # while a noise is rescaled


def _beside(x: Tensor, given: Tensor) -> Tensor:
    return torch.cat([x, repeat_for(given, x)], -1)


class OnlineEM(Module):
    """Tracks a state whose model is learned on the way. `RKHSEKF` describes the options.

    `known` is a subset of f, h, Q and R, where h and R belong to `sensor`. With `anchored`, each step is also given
    a vector that the state stays near. With `stands_still`, the state does not move between rows that share a time.
    """

    def __init__(
        self,
        system: System,
        sensor: Channel,
        smoother: Smoother,
        known: Collection[str],
        anchored: bool,
        stands_still: bool,
        *,
        dictionary: Dictionary | None = None,
        kernel_width: Numbers = 2.0,
        ridge: float = 0.1,
        initial_process_noise: Numbers = 1.0,
        initial_observation_noise: Numbers = 1.0,
        transition_bound: float | None = None,
        observation_bound: float | None = None,
        rescale_noise: bool = True,
    ) -> None:
        super().__init__()
        if {"f", "Q"}.intersection(known) and not system.dynamics.is_plain:
            raise InputError("A known f or Q needs discrete time and additive process noise.")
        for channel, name in ((system.dynamics, "Q"), (sensor, "R")):
            if name in known or channel.is_conditional:
                channel.require_additive("An RKHS filter", "a filter that knows the whole model")
        if "h" in known and "cov" in sensor.function.wanted:
            raise InputError("This g asks for the attacker's covariance, which an RKHS filter does not model.")
        self.system, self.smoother, self.anchored = system, smoother, anchored
        self.stands_still = stands_still
        # Periodic kernels could not cancel the jump of an angle that is observed as a plain number.
        self.jumps = [i in system.space.angles and i not in sensor.space.angles for i in range(sensor.space.dim)]
        # With nothing else to fix the state's meaning, a sensor that starts at zero would stay there for ever.
        self.sensor_starts_direct = "f" not in known and not anchored

        def unknown(channel: Channel, names: str, parts: list[Space], guess: Numbers, bound: float | None) -> Unknown:
            inputs = Space.joined(system.space, *parts)
            regression = KernelRegression(
                inputs, channel.space.dim, dictionary or ALD(), kernel_width, ridge, bound, missing=channel is sensor
            )
            noise = Gaussian(0.0, guess)
            if noise.dim not in (None, channel.space.dim):
                raise InputError(f"The initial {names[1]} has {noise.dim} components, expected {channel.space.dim}.")
            learned = None if names[0] in known else regression, None if names[1] in known else noise
            return Unknown(channel, system.space.angles, *learned)

        self.delayed = "last_u" in system.dynamics.function.wanted
        drivers = [system.input_space] * (1 + self.delayed) + [system.space] * anchored
        self.transition = unknown(system.dynamics, "fQ", drivers, initial_process_noise, transition_bound)
        seen = [system.input_space] * sensor.uses_input
        self.observation = unknown(sensor, "hR", seen, initial_observation_noise, observation_bound)
        for part in (self.transition, self.observation):
            if part.regression is None and smoother.differentiates:
                part.channel.require_slopes("An RKHS-EKF", *system.probe())
        self.scales = NoiseScales.if_sound((system.space, sensor.space), known) if rescale_noise else None
        self.to(system.zeros())

    def init(self, prior: Distribution, batch: tuple[int, ...], generator: Generator | None) -> RKHSBelief:
        state = self.smoother.start(self.system, prior, batch, generator)
        cov, unseen = self.smoother.moments(state)[1], None
        if self.transition.regression is not None and self.observation.regression is None:
            unseen = identity_like(cov).double().expand_as(cov)
        prediction = self.zeros(*batch, self.observation.channel.space.dim)
        learned = self.transition.init(batch), self.observation.init(batch)
        guesses = [part.noise_cov for part in learned if part.noise_cov is not None]
        sensitivity = None if self.scales is None else self.scales.start(cov, guesses)
        return RKHSBelief(state, *learned, prediction, unseen, sensitivity)

    def step(self, belief: RKHSBelief, observation: Tensor, anchor: Tensor | None, at: Step) -> RKHSBelief:
        require_batch(belief.state.log_likelihood, observation)
        space, observed_space, dim = self.system.space, self.observation.channel.space, self.system.state_dim
        new, previous, observed = slice(dim), slice(dim, None), ~observation.isnan()
        belief = self._looking(belief, anchor, observed, at)
        settings, informed = self._settings(belief, anchor, at), observed.any(-1)
        f, h = self._equations(belief, settings, at)
        moved = informed
        if at.still is not None and self.stands_still:
            still = pad_dims(at.still, belief.transition.steps.ndim).expand_as(belief.transition.steps)
            f, moved = self._unless_still(f, still), informed & ~still
        smoothed = self.smoother.step(belief.state, f, h, observation, at)

        def transition_error(z: Tensor, value: Tensor) -> Tensor:
            return space.wrap(z[..., new] - value)

        def observation_error(z: Tensor, value: Tensor) -> Tensor:
            return observed_space.residual(per_sample(observation, z), value)[0]

        transition = self.transition.refit(belief.transition, settings[0], smoothed, previous, transition_error, at)
        sensor = self.observation.refit(belief.observation, settings[1], smoothed, new, observation_error, at, observed)
        # A step that observes nothing would only confirm the model to itself.
        belief = belief._replace(
            state=smoothed.belief,
            transition=_where(moved, transition, belief.transition),
            observation=_where(informed, sensor, belief.observation),
            prediction=smoothed.prediction,
        )
        return self._rescaled(belief, smoothed, f, h, observed)

    def equations(self, belief: RKHSBelief, anchor: Tensor | None, at: Step) -> tuple[Noisy, Noisy]:
        return self._equations(belief, self._settings(belief, anchor, at), at)

    @property
    def fixed_step(self) -> float | None:
        """As `System.fixed_step`. Whatever is learned of the transition takes no notice of dt."""
        if self.transition.regression is None and self.transition.guess is None:
            return self.system.fixed_step
        return self.system.dt * self.system._has_own_dt

    def estimate(self, belief: RKHSBelief) -> Estimate:
        return replace(self.smoother.estimate(belief.state), prediction=belief.prediction)

    def _equations(self, belief: RKHSBelief, settings: tuple[Setting, Setting], at: Step) -> tuple[Noisy, Noisy]:
        return (
            self.transition.current(belief.transition, settings[0], at),
            self.observation.current(belief.observation, settings[1], at),
        )

    def _settings(self, belief: RKHSBelief, anchor: Tensor | None, at: Step) -> tuple[Setting, Setting]:
        drivers, sensed = self._side_inputs(belief, anchor, at)
        unseen = None if belief.unseen is None or surely(belief.unseen == 0) else belief.unseen
        mean = None if unseen is None else self.smoother.moments(belief.state)[0]

        def stay(x: Tensor) -> Tensor:
            return x if anchor is None else repeat_for(anchor.to(x), x)

        def transition_inputs(x: Tensor) -> Tensor:
            if mean is not None:
                centre = per_sample(mean, x)
                x = centre + seen_part(self.system.space.wrap(x - centre), unseen)
            return _beside(x, drivers)

        return Setting(stay, transition_inputs, unseen), Setting(self._direct, lambda x: _beside(x, sensed))

    def _direct(self, x: Tensor) -> Tensor:
        """The baseline of an unknown h."""
        x = pad(x, (0, self.observation.channel.space.dim - self.system.state_dim))
        if any(self.jumps):
            x = torch.lerp(x, x.sin(), x.new_tensor(self.jumps))
        return x * self.sensor_starts_direct

    def _looking(self, belief: RKHSBelief, anchor: Tensor | None, observed: Tensor, at: Step) -> RKHSBelief:
        """`belief`, less the unseen directions that this step's observation depends on."""
        if belief.unseen is None or surely(belief.unseen == 0):
            return belief
        sensor, noise_cov = self.observation.channel, self.transition.noise_cov(belief.transition, at)
        mean, cov = self.smoother.moments(belief.state)
        mean = mean if anchor is None else repeat_for(anchor, mean)
        slopes = secants(lambda x: sensor.expected(x, at), mean.detach(), (cov + noise_cov).detach(), sensor.raw_space)
        rows = torch.where(observed[..., None, :, None], slopes, 0.0).flatten(-3, -2)
        return belief._replace(unseen=narrowed(belief.unseen, rows, noise_cov))

    @staticmethod
    def _unless_still(f: Noisy, still: Tensor) -> Noisy:
        """`f` with no motion and no noise in the runs that repeat a time stamp."""
        noise_cov = torch.where(still[..., None, None], 0.0, f.noise_cov)
        return f._replace(function=lambda x: select(still, x, f.function(x)), noise_cov=noise_cov)

    def _rescaled(self, belief: RKHSBelief, smoothed: Smoothed, f: Noisy, h: Noisy, observed: Tensor) -> RKHSBelief:
        """`belief` with its noises rescaled, after a step that used `f` and `h`."""
        if self.scales is None or belief.sensitivity is None:
            return belief
        steps = torch.maximum(belief.transition.steps, belief.observation.steps)
        sensitivity, (q_changes, r_changes) = self.scales.step(
            belief.sensitivity, smoothed.linearised(), (f.noise_cov, h.noise_cov), observed, steps
        )

        def changed(learned: Learned, changes: Tensor, unseen: Tensor | None) -> Learned:
            cov = learned.noise_cov
            return learned if cov is None else learned._replace(noise_cov=rescaled(cov, changes, unseen))

        return belief._replace(
            transition=changed(belief.transition, q_changes, f.unseen),
            observation=changed(belief.observation, r_changes, None),
            sensitivity=sensitivity,
        )

    def _side_inputs(self, belief: RKHSBelief, anchor: Tensor | None, at: Step) -> tuple[Tensor, Tensor]:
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


def _where(condition: Tensor, refitted: Learned, old: Learned) -> Learned:
    return refitted if surely(condition) else select(condition, refitted, old)


def checked_known(known: Collection[str], allowed: tuple[str, ...]) -> set[str]:
    if not isinstance(known, list | tuple | set) or not set(known) <= set(allowed):
        raise InputError(f"known must be a list with any of {', '.join(allowed)}, got {known!r}.")
    return set(known)
