"""Nested cells of neighbouring particles, over which noisy weights can be pooled."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.core.tensors import take

ROUNDINGS = 30  # A feature that varies by fewer is constant.
TINY = 1e-60  # which keeps empty cells, and the gradient through them, finite in float64


@torch.no_grad()
def tree_order(features: Tensor, weights: Tensor) -> Tensor:
    """The places (*batch, 2^L) of a k-d tree's leaves, for `features` (*batch, N, d). Those from N on are empty.

    Each cell is halved along the feature in which it is widest, in units of the whole cloud's spread.
    """
    count, weights = features.shape[-2], weights.unsqueeze(-1)
    offsets = features - (weights * features).sum(-2, keepdim=True)
    spread = (weights * offsets.square()).sum(-2, keepdim=True).sqrt()
    rounding = ROUNDINGS * torch.finfo(features.dtype).eps * (weights * features.abs()).sum(-2, keepdim=True)
    standard = (offsets / (spread + rounding)).nan_to_num(0.0, 0.0, 0.0).asinh()
    size = 1 << (count - 1).bit_length()
    order = torch.arange(size, device=features.device).expand(*features.shape[:-2], -1)
    points = take(standard, order % count)
    while size > 2:
        cells = points.unflatten(-2, (-1, size))
        widest = (cells - cells.mean(-2, keepdim=True)).square().sum(-2, keepdim=True).argmax(-1, keepdim=True)
        ranks = cells.take_along_dim(widest, -1).squeeze(-1).argsort(stable=True)
        order, points = take(order.unflatten(-1, (-1, size)), ranks).flatten(-2), take(cells, ranks).flatten(-3, -2)
        size //= 2
    return order


def pooled(weights: Tensor, found: Tensor, expected: Tensor, order: Tensor) -> Tensor:
    """`weights` (*batch, N), each times an estimate of `found` over `expected`, which also sum to one.

    From the whole cloud down, each cell shares its weight between its halves by their ratios. A half's ratio is drawn
    towards its cell's, which counts as much as one more child would.
    """
    count = weights.shape[-1]
    rows = pad(torch.stack([found, expected, weights], -2), (0, order.shape[-1] - count))
    levels = [rows.take_along_dim(order.unsqueeze(-2), -1)]
    while levels[-1].shape[-1] > 1:
        levels.append(levels[-1][..., 0::2] + levels[-1][..., 1::2])
    ratio, doubt = torch.ones_like(weights[..., :1]), 1 / count
    for level in reversed(levels[:-1]):
        found, expected, shares = level.unflatten(-1, (-1, 2)).unbind(-3)
        whole = ratio.unsqueeze(-1)
        halves, shares = (found + doubt * whole) / (expected + doubt) + TINY, shares + TINY
        ratio = (halves * whole * (shares.sum(-1, keepdim=True) / (halves * shares).sum(-1, keepdim=True))).flatten(-2)
    result = weights * torch.zeros_like(ratio).scatter(-1, order, ratio)[..., :count]
    return result / result.sum(-1, keepdim=True)
