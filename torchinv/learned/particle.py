"""The differentiable inverse particle filter (thesis section 7.3.1)."""

from collections.abc import Iterable

from torch import Generator, Tensor

from torchinv.core.errors import require_count
from torchinv.core.estimate import Estimate
from torchinv.core.filter import BatchShape, require_batch
from torchinv.core.linalg import LOG_2PI
from torchinv.core.particles import Particles
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.learned.base import LearnedBelief, LearnedFilter, Part
from torchinv.learned.observations import GaussianObservation
from torchinv.learned.proposals import GaussianProposal
from torchinv.resampling.base import Resampler, checked_settings, resample
from torchinv.resampling.reweighted import Soft


class DifferentiableInversePF(LearnedFilter):
    """An inverse particle filter with networks in place of the system and of the attacker's filter.

    Call `fit_scaling(data)` once, then train it like any module.

    Args:
        state_dim, action_dim, input_dim: Sizes of x, a and u.
        particles: Particle count.
        training_particles: The count in training mode, where fewer are faster. By default `particles`.
        latent_dim: Coordinates that each particle carries beside xhat.
        memory_dim: Size of the recurrent memory that the particles of a run share.
        proposal, observation: Build the two networks from a `learned.Sizes`.
        resampler: By default `Soft()`.
        ess_threshold: A run resamples when its effective sample size falls below this share of the particles.
        angles, action_angles: The components of x and a that are angles in radians.
    """

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        input_dim: int = 0,
        *,
        particles: int = 100,
        training_particles: int | None = None,
        latent_dim: int = 3,
        memory_dim: int = 64,
        proposal: Part = GaussianProposal,
        observation: Part = GaussianObservation,
        resampler: Resampler | None = None,
        ess_threshold: float = 1.0,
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
        self.particles = require_count("particles", particles, minimum=2)
        self.training_particles = (
            None if training_particles is None else require_count("training_particles", training_particles, 2)
        )
        self.resampler, self.ess_threshold = checked_settings(resampler or Soft(), ess_threshold)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> LearnedBelief:
        count = (self.training and self.training_particles) or self.particles
        states, memory = self._start(runs, count, generator)
        return LearnedBelief(Particles.equally_weighted(states, states), memory)

    def step(self, belief: LearnedBelief, x: Tensor, a: Tensor, at: Step) -> LearnedBelief:
        require_batch(belief.cloud.log_likelihood, x, a)
        memory, context = self.memory(belief.memory, x, a, at)
        cloud, space = belief.cloud, Space(self.sizes.particle)
        cloud = resample(cloud, cloud.states, space, self.resampler, self.ess_threshold, at.generator)
        states = self.proposal(cloud.states, context, at.generator)
        mean, std = self._predict_action(states, x, context)
        residual, observed = self.action_space.residual(a.unsqueeze(-2), mean)
        log_density = -((((residual / std).square() + LOG_2PI) / 2 + std.log()) * observed).sum(-1)
        return LearnedBelief(cloud.reweigh(states, states, log_density), memory)

    def estimate(self, belief: LearnedBelief) -> Estimate:
        return belief.cloud.estimate(self._xhat(belief.cloud.states, belief.memory.x), self.space)
