"""Each row's error of prediction, in any filter with a likelihood."""

from dataclasses import replace
from unittest.mock import patch

import torch
from torch import Tensor

from torchinv.analysis.likelihood import Likelihood
from torchinv.analysis.posing import observed_channel, observed_fields, with_scores
from torchinv.core.filter import InverseFilter
from torchinv.model.channel import Channel
from torchinv.model.trajectories import Trajectories


def residuals_of(likelihood: Likelihood, data: Trajectories) -> Tensor:
    """(runs, steps, components), in any scale, and zero where there is none."""
    module = likelihood.module
    channel = observed_channel(module)
    if channel and channel.is_conditional and hasattr(module, "particles"):
        return _from_particles(likelihood, data, channel)
    return _from_slopes(likelihood, data)


@torch.enable_grad()
def _from_slopes(likelihood: Likelihood, data: Trajectories) -> Tensor:
    """The slope of each row's own log-likelihood in its observation: the innovation over its variance, if Gaussian."""
    leaves = {name: getattr(data, name).clone().requires_grad_() for name in observed_fields(likelihood.module)}
    values = torch.cat(list(leaves.values()), -1).detach()
    total = likelihood.run(replace(data, **leaves), truncate=1).log_likelihood.sum()
    if not total.requires_grad:
        return torch.zeros_like(values)
    slopes = torch.cat(torch.autograd.grad(total, list(leaves.values()), materialize_grads=True), -1)
    return torch.where(values.isfinite() & data.active.unsqueeze(-1), slopes, 0.0)


@torch.no_grad()
def _from_particles(likelihood: Likelihood, data: Trajectories, channel: Channel) -> Tensor:
    """A choice or a count has no slope. But just after a resampling, the particles alone predict its mean."""
    module = likelihood.module
    if getattr(module, "closed_loop", False) or channel.function.wanted.count("cov") or hasattr(module, "components"):
        return torch.zeros_like(data.a)  # The particles' means are then not all that the prediction needs.
    plain = {"ess_threshold": 1.0, "auxiliary": False, "guided": False}
    with with_scores(module), patch.dict(vars(module), plain):
        particles = likelihood.run(data, keep_particles=True).particles
    assert particles is not None
    given = (data.x, data.a) if isinstance(module, InverseFilter) else (data.a,)
    _, timeline = module._checked_data(given, **data.context)
    means = [channel.expected(particles[:, row], at).mean(-2) for row, at in enumerate(timeline.steps(None))]
    return torch.where(data.active.unsqueeze(-1), data.a - torch.stack(means, 1), 0.0).nan_to_num(0.0, 0.0, 0.0)
