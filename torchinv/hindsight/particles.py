"""The particle smoother, which keeps the filter's particles and gives them new weights.

Following each particle's descendants alone would leave the early rows with one ancestor. So at each row, what the later
rows say of a particle's children also counts for its neighbours. That needs no density of the transition, which an
attacker's filter does not have, and its cost grows as N log N.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.driver import Options
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Belief
from torchinv.core.hindsight import smoother_of
from torchinv.core.particles import Lineage, Particles
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.forward.particle import PF
from torchinv.forward.unknown_input import UnknownInputEKF
from torchinv.hindsight.cells import pooled, tree_order
from torchinv.hindsight.smoother import Smoother
from torchinv.inverse.particle import InversePF, _attackers


class Cloud(NamedTuple):
    points: Any  # (*batch, N, n), or whatever the family's summary needs
    log_weights: Tensor
    order: Tensor  # of the tree's leaves


def cloud_of(particles: Particles, points: Any, features: Tensor, space: Space) -> Cloud:
    """Particles with like `features` (*batch, N, d), the first of which lie in `space`, have like futures."""
    weights = particles.log_weights.detach().exp()
    features = Space(features.shape[-1], space.angles).unwrap(particles.without_lost(features.detach()), weights)
    return Cloud(points, particles.log_weights, tree_order(features, weights))


def reweighed(cloud: Cloud, states: Any, weights: Tensor) -> Particles:
    log_weights = weights.clamp_min(torch.finfo(weights.dtype).tiny).log().to(cloud.log_weights)
    log_weights = torch.where(cloud.log_weights.isneginf(), -torch.inf, log_weights)
    return Particles(states, log_weights, log_weights[..., 0])


class ParticleSmoother(Smoother):
    """An insight is a weight for each particle of the row, in float64."""

    def step(self, belief: Belief, frame: Cloud, data: Sequence[Tensor], at: Step) -> tuple[Belief, Cloud, Lineage]:
        belief, lineage = self.module._descend(belief, *data, at, trace=True)
        return belief, self.cloud(belief, frame), lineage

    def cloud(self, belief: Belief, last: Cloud | None) -> Cloud:
        return cloud_of(belief, belief.states, belief.states, self.module.space)

    def newest(self, frame: Cloud) -> Tensor:
        return frame.log_weights.double().softmax(-1)

    def back(self, frame: Cloud, link: Lineage, later: Tensor) -> Tensor:
        shares = later, link.log_weights.double().softmax(-1)
        found, expected = (torch.zeros_like(later).scatter_add(-1, link.parents, share) for share in shares)
        return pooled(self.newest(frame), found, expected, frame.order)

    def summary(self, frame: Cloud, insight: Tensor, options: Options) -> Estimate:
        return reweighed(frame, frame.points, insight).estimate(frame.points, self.module.space, options.keep_cov)


class InverseParticleSmoother(ParticleSmoother):
    def cloud(self, belief: Belief, last: Cloud | None) -> Cloud:
        assumed, attackers = self.module.assumed, _attackers(belief.states)
        xhat = assumed.mean(attackers)
        features = assumed._vector(attackers) if isinstance(assumed, UnknownInputEKF) else xhat
        return cloud_of(belief, xhat, features, self.module.space)


smoother_of.register(PF, ParticleSmoother)
smoother_of.register(InversePF, InverseParticleSmoother)
