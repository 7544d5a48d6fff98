"""Scores a learned filter's parts along the labels, with one particle that follows them."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchinv.core.step import Step
from torchinv.learned.mixture import MixtureProposal
from torchinv.learned.observations import Observation
from torchinv.learned.proposals import DensityProposal
from torchinv.learned.scene import Scene

# A model that is not normalised learns to pick the label from among this many draws of the transition.
RIVALS = 15


def row_by_row(
    proposal: DensityProposal,
    observation: Observation,
    particle: Tensor,
    rows: Scene,
    labels: Tensor,
    steps: Iterable[Step],
    truncate: int | None,
) -> Tensor:
    """The log-density (runs, steps) of each row. `particle` (runs, 1, size) draws what the `labels` leave open."""
    scores = []
    for scene, label in zip(_scenes(rows, steps), labels.unbind(1), strict=True):
        particle, score = _follow(proposal, observation, particle, scene, label)
        particle = particle.detach() if truncate and scene.at.k % truncate == 0 else particle
        scores.append(score)
    return torch.stack(scores, 1)


def all_at_once(
    proposal: DensityProposal, observation: Observation, particle: Tensor, rows: Scene, labels: Tensor
) -> Tensor:
    """`row_by_row` without a loop, for labels that fix every coordinate of every row but the padding."""
    known = labels.nan_to_num()
    before = torch.cat([particle, known[:, :-1]], 1).unsqueeze(-2)
    return _follow(proposal, observation, before, rows, known)[1] * ~labels.isnan().any(-1)


def with_memory(
    proposal: MixtureProposal,
    observation: Observation,
    rows: Scene,
    labels: Tensor,
    steps: Iterable[Step] | None,
    truncate: int | None,
) -> Tensor:
    """The same for a proposal that remembers the labels. `steps` are needed if the observation model is a known one."""
    particles, log_density = proposal.along(rows, labels, 0 if observation.normalised else RIVALS, truncate)
    if steps is None:
        return log_density + _fit(observation, particles, rows, labels)
    columns = zip(_scenes(rows, steps), particles.unbind(1), labels.unbind(1), strict=True)
    return log_density + torch.stack([_fit(observation, one, scene, label) for scene, one, label in columns], 1)


def _scenes(rows: Scene, steps: Iterable[Step]) -> Iterator[Scene]:
    columns = (part.unbind(1) for part in (rows.x, rows.a, rows.context, rows.origin, rows.last_origin))
    for at, x, a, context, origin, last_origin in zip(steps, *columns, strict=True):
        yield Scene(x, a, context, origin, last_origin, at, rows.scales)


def _follow(
    proposal: DensityProposal, observation: Observation, before: Tensor, scene: Scene, labels: Tensor
) -> tuple[Tensor, Tensor]:
    particle, log_density = proposal.follow(before, scene, labels.unsqueeze(-2))
    candidates = particle
    if not observation.normalised:
        with torch.no_grad():
            rivals = proposal(before.expand(*before.shape[:-2], RIVALS, -1), scene.context, scene.at.generator)
        candidates = torch.cat([particle, rivals], -2)
    return particle, log_density[..., 0] + _fit(observation, candidates, scene, labels)


def _fit(observation: Observation, candidates: Tensor, scene: Scene, labels: Tensor) -> Tensor:
    """How well the first of the `candidates` explains the action, where it is a whole label."""
    fit = observation.log_prob(candidates, scene)
    has_xhat = ~labels[..., : scene.x.shape[-1]].isnan().any(-1)
    return (fit if observation.normalised else fit.log_softmax(-1))[..., 0] * has_xhat
