"""The directions of the state along which a known h has never changed.

While f is unknown, no observation says anything about them. Their variance grows without bound, so any chance
correlation with a seen direction would send the estimate adrift. They are therefore kept out of what is learned.
"""

import torch
from torch import Tensor

from torchinv.core.linalg import diagonal, identity_like, safe_sqrt, sandwich
from torchinv.core.space import Space
from torchinv.core.transforms import Function

# Makes a singular Q a metric.
METRIC_RIDGE = 1e-9


def secants(function: Function, mean: Tensor, cov: Tensor, space: Space) -> Tensor:
    """The slopes (*batch, 2, m, n) over one deviation up and down each axis, of a function with values in `space`.

    Unlike a regression on samples, they are exactly zero along an axis that the function ignores.
    """
    sizes = safe_sqrt(diagonal(cov)).expand_as(mean)
    offsets, centre = torch.diag_embed(sizes), mean.unsqueeze(-2)
    values = function(torch.cat([centre, centre + offsets, centre - offsets], -2))
    rises = space.wrap(values[..., 1:, :] - values[..., :1, :]).unflatten(-2, (2, -1))
    runs = torch.where(sizes > 0, sizes, 1.0)
    return rises.mT / torch.stack([runs, -runs], -2).unsqueeze(-2)


def narrowed(unseen: Tensor, rows: Tensor, noise_cov: Tensor) -> Tensor:
    """The projector `unseen` (*batch, n, n), less the directions that the slopes `rows` (*batch, r, n) see.

    It projects along the directions in which a Kalman filter on a random walk with `noise_cov` moves its mean.
    """
    tolerance = torch.finfo(rows.dtype).eps ** 0.5
    projector, metric = unseen.double(), noise_cov.double()
    size = diagonal(metric).amax(-1)[..., None, None]
    metric = metric / torch.where(size > 0, size, 1.0) + METRIC_RIDGE * identity_like(metric)
    for row in rows.double().split(1, -2):
        news = row @ projector
        is_new = news.square().sum(-1, keepdim=True) > tolerance**2 * row.square().sum(-1, keepdim=True)
        gain = projector @ metric @ news.mT / torch.where(is_new, sandwich(news, metric), 1.0)
        projector = torch.where(is_new, projector - gain @ news, projector)
    # A projector's trace is its rank, and what is left of rank zero is rounding.
    return torch.where(diagonal(projector).sum(-1)[..., None, None] < 0.5, 0.0, projector)


def seen_part(vectors: Tensor, unseen: Tensor | None) -> Tensor:
    """`vectors` (*batch, ..., n) without their unseen directions."""
    if unseen is None:
        return vectors
    flat = vectors.reshape(*unseen.shape[:-2], -1, vectors.shape[-1])
    return (flat - flat @ unseen.to(vectors).mT).reshape(vectors.shape)
