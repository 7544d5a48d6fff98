"""Scores a learned filter's parts along the labels, with one particle that follows them."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchinv.core.step import Step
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
    columns = (part.unbind(1) for part in (rows.x, rows.a, rows.context, rows.origin, labels))
    for at, x, a, context, origin, label in zip(steps, *columns, strict=True):
        scene = replace(rows, x=x, a=a, context=context, origin=origin, last_origin=origin, at=at)
        particle, score = _follow(proposal, observation, particle, scene, label)
        particle = particle.detach() if truncate and at.k % truncate == 0 else particle
        scores.append(score)
    return torch.stack(scores, 1)


def all_at_once(
    proposal: DensityProposal, observation: Observation, particle: Tensor, rows: Scene, labels: Tensor
) -> Tensor:
    """`row_by_row` without a loop, for labels that fix every coordinate of every row but the padding."""
    known = labels.nan_to_num()
    before = torch.cat([particle, known[:, :-1]], 1).unsqueeze(-2)
    return _follow(proposal, observation, before, rows, known)[1] * ~labels.isnan().any(-1)


def _follow(
    proposal: DensityProposal, observation: Observation, before: Tensor, scene: Scene, labels: Tensor
) -> tuple[Tensor, Tensor]:
    particle, log_density = proposal.follow(before, scene, labels.unsqueeze(-2))
    if observation.normalised:
        fit = observation.log_prob(particle, scene)
    else:
        with torch.no_grad():
            rivals = proposal(before.expand(*before.shape[:-2], RIVALS, -1), scene.context, scene.at.generator)
        fit = observation.log_prob(torch.cat([particle, rivals], -2), scene).log_softmax(-1)
    has_xhat = ~labels[..., : scene.x.shape[-1]].isnan().any(-1)
    return particle, log_density[..., 0] + fit[..., 0] * has_xhat
