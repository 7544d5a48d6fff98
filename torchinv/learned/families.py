"""Particles that come in families, whose members share a parent and its memory."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core.particles import Particles
from torchinv.core.tensors import take, uniform_like
from torchinv.learned.networks import log_shares
from torchinv.learned.scene import Samples
from torchinv.resampling.standard import quantiles


def parents_of(
    cloud: Particles,
    size: int,
    resample: Callable[[Particles], Particles],
    thin_first: bool,
    generator: Generator | None,
) -> tuple[Particles, Tensor]:
    """One particle for each `size` of the cloud, and its place in it. `carried` has one entry for each family.

    Resampling before thinning loses least, since a heavy family can then give several parents. `thin_first` is for
    resamplers whose cost grows with the square of the count.
    """
    vectors, memories = cloud.states
    places = torch.arange(vectors.shape[-2], device=vectors.device)
    cloud = cloud._replace(states=Samples(vectors, places.expand_as(cloud.log_weights)))
    if thin_first:
        order = (places % size).argsort(stable=True).expand_as(cloud.log_weights)  # which parts the siblings
        states, log_weights = take((cloud.states, cloud.log_weights), order)
        cloud = resample(_thinned(Particles(states, log_weights, cloud.log_likelihood), size, generator))
    else:
        cloud = _thinned(resample(cloud), size, generator)
    vectors, chosen = cloud.states
    return cloud._replace(states=Samples(vectors, take(memories, chosen // size))), chosen


def children_of(parents: Particles, children: Samples, log_ratio: Tensor, count: int) -> tuple[Particles, Tensor]:
    """The first `count` of the `children` (*batch, parents, size, ...), and of their log ratios.

    Each parent's weight is shared among its children.
    """
    size = log_ratio.shape[-1]
    members = (count - size * torch.arange(log_ratio.shape[-2]).to(log_ratio)).clamp_max(size)
    log_weights = (parents.log_weights - members.log()).repeat_interleave(size, -1)[..., :count]
    samples = children._replace(vectors=children.vectors.flatten(-3, -2)[..., :count, :])
    return Particles(samples, log_weights, parents.log_likelihood), log_ratio.flatten(-2)[..., :count]


def _thinned(cloud: Particles, size: int, generator: Generator | None) -> Particles:
    """One of each `size` neighbours, drawn by its weight, takes the weight of them all."""
    log_weights = cloud.log_weights
    groups = pad(log_weights.detach(), (0, -log_weights.shape[-1] % size), value=-math.inf).unflatten(-1, (-1, size))
    shares = log_shares(groups).exp().nan_to_num()  # A group may have no weight at all.
    levels = uniform_like(groups[..., :1, :1], generator).expand_as(groups[..., :1])
    within = quantiles(shares, levels)
    chosen = within.squeeze(-1) + size * torch.arange(groups.shape[-2], device=groups.device)
    chosen, share = chosen.clamp_max(log_weights.shape[-1] - 1), take(shares, within).squeeze(-1)
    return Particles(
        take(cloud.states, chosen), take(log_weights, chosen) - share.where(share > 0, 1.0).log(), cloud.log_likelihood
    )
