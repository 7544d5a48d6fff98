"""The density that a cloud of particles gives to the truth."""

import math

import torch

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.metrics.errors import CHUNK_ENTRIES, Claims, Errors, Terms, stretches
from torchinv.metrics.inputs import as_real

# The kernels' widths, as shares of the cloud's. The first is the Gaussian with the cloud's moments.
BANDWIDTHS = (1.0, 1 / 4, 1 / 16)


def kernel_log_density(errors: Errors, estimate: Estimate) -> Terms:
    """Under an equal mixture of kernel estimates, so that no bandwidth has to be tuned.

    Each draws the particles towards their mean by as much as its kernels spread them, which keeps the cloud's mean
    and covariance. After Liu and West (2001).
    """
    particles = as_real("particles", estimate.particles)
    runs, steps, dim = errors.shape
    if particles.ndim != 4 or particles.shape != (runs, steps, particles.shape[2], dim):
        raise InputError(f"particles must have shape ({runs}, {steps}, N, {dim}), got {tuple(particles.shape)}.")
    log_weights = as_real("log_weights", estimate.log_weights, particles.shape[:-1])
    claims, values = Claims(errors, estimate.cov), []
    for rows in stretches(steps, max(1, CHUNK_ENTRIES // particles[:, 0].numel())):
        white, _ = claims.whitener(rows)
        # The difference comes first, so the particles' own precision is enough for the rest.
        cloud = particles[:, rows].to(torch.promote_types(particles.dtype, torch.float32))
        offsets = errors.space.wrap(cloud - errors.mean[:, rows, None]).to(cloud)
        offsets = offsets[..., errors.chosen] @ white.matrix.mT.to(cloud)
        target = (errors.error[:, rows, None] @ white.matrix.mT).to(cloud)
        estimates = [
            (log_weights[:, rows] - ((target - math.sqrt(1 - h**2) * offsets) / h).square().sum(-1) / 2).logsumexp(-1)
            - target.shape[-1] * math.log(h)
            for h in BANDWIDTHS
        ]
        values.append(torch.stack(estimates).logsumexp(0) - math.log(len(BANDWIDTHS)) - white.log_normaliser)
    return claims.terms(torch.cat(values, 1))
