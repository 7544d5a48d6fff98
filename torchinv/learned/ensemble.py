"""The differentiable inverse ensemble Kalman filter (thesis section 7.3.2)."""

from collections.abc import Iterable

import torch
from torch import Generator, Tensor

from torchinv.core.ensemble import Ensemble, EnsembleUpdate, Forecast, ensemble_estimate
from torchinv.core.errors import require_count
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, require_batch
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import normal_like
from torchinv.learned.base import LearnedBelief, LearnedFilter, Part
from torchinv.learned.observations import GaussianObservation
from torchinv.learned.proposals import GaussianProposal


class DifferentiableInverseEnKF(LearnedFilter):
    """An inverse ensemble Kalman filter with a neural transition and a neural observation model.

    It shifts members instead of resampling them, so its gradients are exact. The arguments are those of
    `DifferentiableInversePF`, with `members` for `particles`. `proposal` builds the transition.
    """

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        input_dim: int = 0,
        *,
        members: int = 100,
        training_members: int | None = None,
        latent_dim: int = 3,
        memory_dim: int = 64,
        proposal: Part = GaussianProposal,
        observation: Part = GaussianObservation,
        angles: Iterable[int] = (),
        action_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(
            state_dim,
            action_dim,
            input_dim,
            latent_dim,
            memory_dim,
            proposal,
            observation,
            angles,
            action_angles,
        )
        self.members = require_count("members", members, minimum=2)
        self.training_members = (
            None if training_members is None else require_count("training_members", training_members, 2)
        )
        self.update = EnsembleUpdate((Space(self.sizes.particle), self.action_space), members)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> LearnedBelief:
        members, memory = self._start(runs, (self.training and self.training_members) or self.members, generator)
        return LearnedBelief(Ensemble(members, self.zeros(*members.shape[:-2])), memory)

    def step(self, belief: LearnedBelief, x: Tensor, a: Tensor, at: Step) -> LearnedBelief:
        require_batch(belief.cloud.log_likelihood, x, a)
        memory, context = self.memory(belief.memory, x, a, at)
        members = self.proposal(belief.cloud.members, context, at.generator)
        mean, std = self._predict_action(members, x, context)
        noise_cov = torch.diag_embed(std.square().mean(-2))
        forecast = Forecast(mean, std * normal_like(mean, at.generator), noise_cov)
        shifts, log_density = self.update(members, forecast, a)
        return LearnedBelief(Ensemble(members + shifts, belief.cloud.log_likelihood + log_density), memory)

    def estimate(self, belief: LearnedBelief) -> Estimate:
        xhat = self._xhat(belief.cloud.members, belief.memory.x)
        return ensemble_estimate(xhat, self.space, belief.cloud.log_likelihood)
