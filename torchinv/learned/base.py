"""What the differentiable inverse particle and ensemble filters share."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor, nn

from torchinv.core.errors import InputError, require_count
from torchinv.core.filter import BatchShape, InverseFilter, batch_axes
from torchinv.core.space import Space
from torchinv.core.tensors import normal_like
from torchinv.learned.memory import Memory, Recollection
from torchinv.learned.networks import Sizes
from torchinv.learned.scaling import Standardiser
from torchinv.systems.trajectories import Trajectories

Part = Callable[[Sizes], nn.Module]
"""Builds a network for the sizes that the filter works out, as `GaussianProposal` does."""


class LearnedBelief(NamedTuple):
    cloud: Any  # Particles or an Ensemble, of vectors (*batch, N, sizes.particle)
    memory: Recollection


class LearnedFilter(InverseFilter):
    """Samples hold the scaled offset xhat - x, followed by latent coordinates.

    A good attacker's offset is a small part of the state's range, and far easier to learn than xhat itself.
    """

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        input_dim: int,
        latent_dim: int,
        memory_dim: int,
        proposal: Part,
        observation: Part,
        angles: Iterable[int],
        action_angles: Iterable[int],
    ) -> None:
        super().__init__(state_dim, action_dim, input_dim, angles=angles)
        self.action_space = Space(action_dim, action_angles)
        self.memory = Memory(self.space, self.action_space, input_dim, require_count("memory_dim", memory_dim))
        self.offset = Standardiser("xhat", self.space)
        particle_dim = state_dim + require_count("latent_dim", latent_dim, minimum=0)
        self.sizes = Sizes(state_dim, particle_dim, self.memory.context_dim, action_dim)
        self.proposal = self._build("proposal", proposal)
        self.observation = self._build("observation", observation)

    @torch.no_grad()
    def fit_scaling(self, data: Trajectories) -> Self:
        """Learn the scales of inputs and outputs from training data. Call it once, before training."""
        data = data.to(self.zeros())
        self.memory.fit(data)
        if data.xhat is None:
            self.offset.std.copy_(self.memory.x.std)
        else:
            self.offset.fit(self.space.wrap(data.xhat - data.x)[data.active])
        return self

    def _build(self, name: str, part: Part) -> nn.Module:
        if isinstance(part, nn.Module) or not callable(part):
            raise InputError(
                f"{name} must build a network from the filter's sizes. Pass a class, or functools.partial of one."
            )
        return part(self.sizes)

    def _start(self, runs: BatchShape, count: int, generator: Generator | None) -> tuple[Tensor, Recollection]:
        batch = batch_axes(runs)
        return normal_like(self.zeros(*batch, count, self.sizes.particle), generator), self.memory.init(batch)

    def _xhat(self, samples: Tensor, x: Tensor) -> Tensor:
        return x.unsqueeze(-2) + self.offset.restore(samples[..., : self.space.dim])

    def _predict_action(self, samples: Tensor, x: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's action mean and standard deviation, in the units of the data."""
        features = torch.cat([self.memory.x(self._xhat(samples, x)), samples], -1)
        mean, std = self.observation(features, context)
        return self.memory.action.restore(mean), self.memory.action.std * std
