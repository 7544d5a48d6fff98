"""Accuracy and credibility, over runs and steps."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.linalg import diagonal, whitener
from torchinv.core.sequences import within
from torchinv.core.space import Space


def rmse(
    mean: Tensor,
    truth: Tensor,
    *,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The root of the mean squared Euclidean error, over all runs and steps.

    Args:
        mean, truth: (runs, steps, n). A step at which `truth` has a NaN is unlabelled, and is left out.
        angles: The components that are angles in radians.
        components: Score only these components.
        lengths: Rows in each run. Later rows are left out.
    """
    error, scored = _errors(mean, truth, angles, components, lengths)
    return (error.square().sum() / scored.sum()).sqrt()


def nci(
    mean: Tensor,
    cov: Tensor,
    truth: Tensor,
    *,
    pooled: bool = False,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The non-credibility index in dB: the mean of 10 log10(e' cov^-1 e / e' P^-1 e) over runs and steps.

    Zero is credible, above zero is overconfident. P is the second moment of the errors e across the runs at
    each step, which needs many more runs than components. With few runs, `pooled` takes one P over all
    steps. The other arguments are those of `rmse`.
    """
    error, scored = _errors(mean, truth, angles, components, lengths)
    if cov.shape != (*mean.shape, mean.shape[-1]):
        raise InputError(f"cov must have shape {(*mean.shape, mean.shape[-1])}, got {tuple(cov.shape)}.")
    if components is not None:
        cov = cov[..., components, :][..., components]
    error, cov, over = error.double(), cov.double(), (0, 1) if pooled else (0,)
    counts = scored.sum(over, keepdim=True).clamp_min(1)[..., None, None]
    actual = (error.unsqueeze(-1) * error.unsqueeze(-2)).sum(over, keepdim=True) / counts
    # Collapsed particles claim a variance of zero. That counts as 90 dB too confident, not as infinite.
    cov = cov + torch.diag_embed(1e-9 * diagonal(actual) + torch.finfo(mean.dtype).eps * diagonal(cov))
    claimed, deserved = whitener(cov).distance(error), whitener(actual).distance(error)
    scored = scored & (deserved != 0)  # an error of exactly zero says nothing about credibility
    return (10 * (claimed[scored] / deserved[scored]).log10().sum() / scored.sum().clamp_min(1)).to(mean.dtype)


def _errors(
    mean: Tensor,
    truth: Tensor,
    angles: Iterable[int],
    components: Sequence[int] | None,
    lengths: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The errors, which are zero at the steps left out, and the mask (runs, steps) of the others."""
    if mean.ndim != 3 or mean.shape != truth.shape:
        raise InputError(
            f"mean and truth must share a shape (runs, steps, n), got {tuple(mean.shape)} and {tuple(truth.shape)}."
        )
    dim = mean.shape[-1]
    error, labelled = Space(dim, angles).residual(truth, mean)
    if components is not None:
        if not components or not all(isinstance(index, int) and 0 <= index < dim for index in components):
            raise InputError(f"components must be numbers from 0 to {dim - 1}, got {list(components)}.")
        error, labelled = error[..., components], labelled[..., components]
    scored = labelled.all(-1)
    if lengths is not None:
        scored = scored & within(torch.as_tensor(lengths, device=mean.device), mean.shape[1])
    if not scored.any():
        raise InputError("There is nothing to score: no step has a label for every component.")
    return torch.where(scored.unsqueeze(-1), error, 0.0), scored
