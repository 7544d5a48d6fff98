"""Learned observation models: how well a particle explains the action."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchinv.core.ensemble import Forecast
from torchinv.core.errors import InputError
from torchinv.core.limits import require_dim
from torchinv.core.tensors import normal_like
from torchinv.forward.base import require_system
from torchinv.learned.flow import SplineFlow
from torchinv.learned.networks import ConditionalMLP, Sizes, as_std, mlp
from torchinv.learned.scene import Scene
from torchinv.model.learnable import Marks, learnable
from torchinv.model.system import System

START_SHARPNESS = 3.0


class Observation(nn.Module, ABC):
    """Weighs the particles. Derive from it where a plain module, which gives a mean and a spread, is not enough."""

    normalised = True
    """Whether `log_prob` is a density of the action. If not, the filter has no likelihood."""

    @abstractmethod
    def log_prob(self, particles: Tensor, scene: Scene) -> Tensor:
        """(*batch, N) for particles (*batch, N, particle). Zero where no action was observed."""


class MomentObservation(Observation):
    """A model with a mean and a noise, which an ensemble filter can use too."""

    @abstractmethod
    def forecast(self, members: Tensor, scene: Scene) -> Forecast:
        """Each member's expected action and a draw of its noise, in the units of the data."""


class FeatureMLP(ConditionalMLP):
    """An MLP on `Scene.features`, the context and any `extra` inputs. `xhat_only` hides all but xhat and those."""

    def __init__(
        self, sizes: Sizes, outputs: int, width: int, depth: int, xhat_only: bool, extra: int = 0, bias: bool = True
    ) -> None:
        self.seen = (sizes.state, 0) if xhat_only else (sizes.state + sizes.particle, sizes.context)
        super().__init__(self.seen[0], self.seen[1] + extra, outputs, width, depth, bias)
        self.xhat_only = xhat_only

    def forward(self, particles: Tensor, context: Tensor, extra: Tensor | None = None) -> Tensor:
        if self.xhat_only:
            particles, context = particles[..., : self.seen[0]], context[..., :0]
        return super().forward(particles, context if extra is None else torch.cat([context, extra], -1))


class GaussianObservation(nn.Module):
    """A diagonal Gaussian over the scaled action, whose mean and spread come from an MLP.

    Args:
        width, depth: The size and the number of hidden layers.
        xhat_only: Hide the context and the latent coordinates, so that only xhat can explain the action. That
            lets runs without labels teach the filter about xhat.
    """

    def __init__(self, sizes: Sizes, width: int = 32, depth: int = 2, xhat_only: bool = False) -> None:
        super().__init__()
        self.network = FeatureMLP(sizes, 2 * sizes.action, width, depth, xhat_only)

    def forward(self, features: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The action's mean and standard deviation, each (*batch, N, action).

        `features` (*batch, N, state + particle) holds each particle's scaled xhat, then the particle itself.
        """
        mean, spread = self.network(features, context).chunk(2, -1)
        return mean, as_std(spread)


class DiagonalGaussian(MomentObservation):
    """Gives the full interface to a plain module that is called like `GaussianObservation`."""

    def __init__(self, moments: nn.Module) -> None:
        super().__init__()
        self.moments = moments

    def log_prob(self, particles: Tensor, scene: Scene) -> Tensor:
        return scene.scales.action.log_prob(
            scene.a.unsqueeze(-2), *self.moments(scene.features(particles), scene.context)
        )

    def forecast(self, members: Tensor, scene: Scene) -> Forecast:
        mean, std = self.moments(scene.features(members), scene.context)
        mean, std = scene.scales.action.restore(mean), scene.scales.action.std * std
        return Forecast(mean, std * normal_like(mean, scene.at.generator), torch.diag_embed(std.square().mean(-2)))


class KnownObservation(MomentObservation):
    """The action model of `system`: its g and its family of noise, with the numbers named in `learn` left free.

    `learn` is as in `torchinv.learnable`, and applies to a copy. By default it is the action noise, unless that
    depends on the state. Runs must begin at step 0 of `system`.
    """

    def __init__(self, sizes: Sizes, system: System, learn: Marks | None = None) -> None:
        super().__init__()
        found = require_system(system).state_dim, system.action.space.dim
        if found != (sizes.state, sizes.action):
            raise InputError(f"(x, a) have sizes {found} in the system, but {sizes.state, sizes.action} in the filter.")
        if "cov" in system.action.function.wanted:
            raise InputError("KnownObservation cannot serve a g that asks for cov, which particles do not carry.")
        system.action.require_density("KnownObservation")
        learn = ["action_noise"] * system.action.is_additive if learn is None else learn
        # Parameters that the system already has stay shared with it.
        copy = learnable(deepcopy(system, {id(p): p for p in system.parameters()}), learn)
        self.channel = copy.action
        if unused := {*copy.parameters()} - {*system.parameters(), *self.channel.parameters()}:
            raise InputError(
                f"KnownObservation can learn g and the action noise, but {len(unused)} of {learn} are neither."
            )

    def log_prob(self, particles: Tensor, scene: Scene) -> Tensor:
        return self.channel.log_prob(scene.a, scene.xhat(particles), scene.at)

    def forecast(self, members: Tensor, scene: Scene) -> Forecast:
        return self.channel.forecast(scene.xhat(members), scene.at)


class FlowObservation(Observation):
    """A conditional spline flow over the action, for noise that is skewed, correlated or has several modes.

    `bins` is the number of pieces of each spline. The other arguments are those of `GaussianObservation`.
    """

    def __init__(self, sizes: Sizes, width: int = 32, depth: int = 2, xhat_only: bool = False, bins: int = 16) -> None:
        super().__init__()
        self.flow = SplineFlow(sizes.action, bins, width)
        self.network = FeatureMLP(sizes, self.flow.condition_dim, width, depth, xhat_only)

    def log_prob(self, particles: Tensor, scene: Scene) -> Tensor:
        conditions = self.network(scene.features(particles), scene.context)
        noise = normal_like(conditions[..., : self.flow.dim], scene.at.generator)
        action = torch.where(scene.observed, scene.action, torch.nan).unsqueeze(-2)
        log_scale = (scene.scales.action.std.log() * scene.observed).sum(-1, keepdim=True)
        return self.flow.complete(conditions, noise, action).log_density - log_scale


class ScoreObservation(Observation):
    """An MLP that scores each particle against the action. It assumes no form, and is not normalised.

    The arguments are those of `GaussianObservation`. After Karkus, Hsu and Lee (2018).
    """

    normalised = False

    def __init__(self, sizes: Sizes, width: int = 32, depth: int = 2, xhat_only: bool = False) -> None:
        super().__init__()
        # A bias would add the same to every particle, and cancel.
        self.network = FeatureMLP(sizes, 1, width, depth, xhat_only, extra=2 * sizes.action, bias=False)

    def log_prob(self, particles: Tensor, scene: Scene) -> Tensor:
        score: Tensor = self.network(scene.features(particles), scene.context, scene.marked_action)
        return score.squeeze(-1) * scene.observed.any(-1, keepdim=True)


class SimilarityObservation(Observation):
    """Scores the cosine between features of the action and features of a particle. It is not normalised.

    The action is encoded once per step, however many particles there are, which suits images. After Wen, Chen,
    Papagiannis, Hu and Li (2021).

    Args:
        encoder: Maps actions (rows, *shape), in the units of the data, to (rows, features). A missing component
            is replaced by its mean. By default an MLP on the scaled action.
        shape: Of one action, such as (1, 28, 28). The filter itself takes it flattened.
        width, depth, xhat_only: As in `GaussianObservation`.
    """

    normalised = False

    def __init__(
        self,
        sizes: Sizes,
        width: int = 32,
        depth: int = 2,
        xhat_only: bool = False,
        features: int = 16,
        encoder: nn.Module | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.features, self.shape = require_dim("features", features, minimum=2), tuple(shape or [sizes.action])
        if math.prod(self.shape) != sizes.action:
            raise InputError(f"shape {self.shape} does not hold the action's {sizes.action} components.")
        if not isinstance(encoder, nn.Module | None):
            raise InputError(f"encoder must be an nn.Module, got {encoder!r:.60}.")
        self.own_encoder = encoder is not None
        self.encoder = mlp(2 * sizes.action, features, width, depth) if encoder is None else encoder
        self.network = FeatureMLP(sizes, features, width, depth, xhat_only)
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(START_SHARPNESS)))

    def log_prob(self, particles: Tensor, scene: Scene) -> Tensor:
        own = normalize(self.network(scene.features(particles), scene.context), dim=-1)
        cosine = (own * normalize(self._encode(scene), dim=-1).unsqueeze(-2)).sum(-1)
        return self.log_sharpness.exp() * (cosine - 1) * scene.observed.any(-1, keepdim=True)

    def _encode(self, scene: Scene) -> Tensor:
        if not self.own_encoder:
            encoded: Tensor = self.encoder(scene.marked_action)
            return encoded
        actions = torch.where(scene.observed, scene.a, scene.scales.action.mean).reshape(-1, *self.shape)
        encoded = self.encoder(actions)
        if encoded.shape != (len(actions), self.features):
            raise InputError(
                f"The encoder must return shape (rows, features) = {len(actions), self.features}, "
                f"got {tuple(encoded.shape)}. Set features to its output's size."
            )
        return encoded.reshape(*scene.a.shape[:-1], -1)
