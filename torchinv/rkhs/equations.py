"""One equation of a model that is learned while it is used: its function, its noise, and their M-step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.linalg import identity_like, sandwich, whitener
from torchinv.core.module import Module
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.transforms import Function
from torchinv.model.channel import Channel
from torchinv.model.distributions import Distribution
from torchinv.rkhs.kernel_regression import KernelFit, KernelRegression
from torchinv.rkhs.smoothing import Noisy, Smoothed
from torchinv.rkhs.unseen import seen_part

# The initial guess at a noise counts as this many steps. Without it, the first step's perfect fit would erase it.
INITIAL_NOISE_STEPS = 10.0


class Learned(NamedTuple):
    """What has been learned of one equation. None marks a part that is known."""

    fit: KernelFit | None
    noise_cov: Tensor | None  # (*batch, m, m)
    steps: Tensor  # (*batch), how many steps have contributed


class Setting(NamedTuple):
    """How one step uses an equation's kernels."""

    baseline: Function  # to which they add
    inputs: Function  # theirs, given the state
    unseen: Tensor | None = None  # (*batch, m, m), projects onto the outputs that nothing can be learned about


class Unknown(Module):
    """One equation of the model. An unknown function is a baseline plus a kernel expansion."""

    def __init__(
        self,
        channel: Channel,
        state_angles: Sequence[int],
        regression: KernelRegression | None,
        guess: Distribution | None,
    ) -> None:
        super().__init__()
        self.channel, self.regression, self.guess = channel, regression, guess
        self.state_angles = state_angles

    def init(self, batch: tuple[int, ...]) -> Learned:
        like = self.zeros(*batch, self.channel.space.dim)
        noise_cov = None if self.guess is None else self.guess.covariance(like, Step(0)).expand(*like.shape, -1)
        return Learned(None if self.regression is None else self.regression.init(batch), noise_cov, self.zeros(*batch))

    def noise_cov(self, learned: Learned, at: Step) -> Tensor:
        if learned.noise_cov is None:
            return self.channel.noise_cov(learned.steps.unsqueeze(-1), at)
        return learned.noise_cov

    def current(self, learned: Learned, setting: Setting, at: Step) -> Noisy:
        """The equation as it stands."""
        regression, noise_cov = self.regression, self.noise_cov(learned, at)
        if regression is None:
            return Noisy(
                lambda x: self.channel.expected(x, at), noise_cov, self.channel.raw_space, self.channel.periodic
            )

        def function(x: Tensor) -> Tensor:
            return setting.baseline(x) + regression(learned.fit, setting.inputs(x))

        # A transition follows an angle through whole turns by its baseline.
        periodic = () if self.channel.is_transition else self.state_angles
        return Noisy(function, noise_cov, Space(self.channel.space.dim), periodic, setting.unseen)

    def refit(
        self,
        learned: Learned,
        setting: Setting,
        smoothed: Smoothed,
        source: slice,
        error: Callable[[Tensor, Tensor], Tensor],
        at: Step,
        observed: Tensor | None = None,
    ) -> Learned:
        """One EM step. `source` picks the equation's input from z, and `error(z, value)` is its residual."""
        regression, old, dim = self.regression, learned.fit, self.channel.space.dim
        if regression is None or old is None:
            if learned.noise_cov is None:
                return learned
            known = self.current(learned, setting, at).function
            fit, residual_cov = None, smoothed.second_moment(lambda z: error(z, known(z[..., source])), dim)
        else:
            offered, size = regression.offer(old, setting.inputs(smoothed.z[..., source])), regression.dictionary.size

            def features_and_target(z: Tensor) -> Tensor:
                inputs = setting.inputs(z[..., source])
                # Through the error, so that an angle's target stays within half a turn of the present fit.
                fitted = regression(old, inputs)
                target = fitted + seen_part(error(z, setting.baseline(z[..., source]) + fitted), setting.unseen)
                return torch.cat([regression.features(offered, inputs), target], -1)

            moment = smoothed.second_moment(features_and_target, size + dim)
            fit = regression.absorb(offered, moment[..., :size, :size], moment[..., size:, :size], observed)
            identity = identity_like(moment[..., size:, size:]).expand(*moment.shape[:-2], -1, -1)
            residual_cov = sandwich(torch.cat([-fit.coefficients, identity], -1), moment)
        noise_cov, steps = learned.noise_cov, learned.steps + 1
        if noise_cov is not None:
            if observed is not None:
                # A missing residual counts with its mean and covariance given the observed ones.
                fill = whitener(noise_cov, observed).divide(noise_cov)
                residual_cov = sandwich(fill, residual_cov) + sandwich(identity_like(fill) - fill, noise_cov)
            if setting.unseen is not None:
                residual_cov = residual_cov + sandwich(setting.unseen.to(noise_cov), noise_cov)
            noise_cov = noise_cov + (residual_cov - noise_cov) / (steps + INITIAL_NOISE_STEPS)[..., None, None]
        return Learned(fit, noise_cov, steps)
