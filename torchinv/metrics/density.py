"""The density that a cloud of particles gives to the truth."""

import math

import torch

from torchinv.core.estimate import Estimate
from torchinv.metrics.errors import CHUNK_ENTRIES, Errors, Terms, floored_whitener

# The kernels' widths, as shares of the cloud's. The first is the Gaussian with the cloud's moments.
BANDWIDTHS = (1.0, 1 / 4, 1 / 16)


def kernel_log_density(errors: Errors, estimate: Estimate) -> Terms:
    """Under an equal mixture of kernel estimates, so that no bandwidth has to be tuned.

    Each draws the particles towards their mean by as much as its kernels spread them, which keeps the cloud's mean
    and covariance. After Liu and West (2001).
    """
    assert estimate.particles is not None
    assert estimate.log_weights is not None
    chosen, values = errors.chosen, []
    size = max(1, CHUNK_ENTRIES // estimate.particles[:, 0].numel())
    parts = (errors.error, estimate.mean, estimate.cov, estimate.particles, estimate.log_weights)
    for error, mean, cov, particles, log_weights in zip(*(part.split(size, 1) for part in parts), strict=True):
        white = floored_whitener(cov[..., chosen, :][..., chosen], error).to(error)
        offsets = errors.space.wrap(particles - mean.unsqueeze(-2))[..., chosen] @ white.matrix.mT
        target = error.unsqueeze(-2) @ white.matrix.mT
        estimates = [
            (log_weights - ((target - math.sqrt(1 - h**2) * offsets) / h).square().sum(-1) / 2).logsumexp(-1)
            - error.shape[-1] * math.log(h)
            for h in BANDWIDTHS
        ]
        values.append(torch.stack(estimates).logsumexp(0) - math.log(len(BANDWIDTHS)) - white.log_normaliser)
    return Terms(torch.cat(values, 1), errors.scored)
