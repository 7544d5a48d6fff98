"""Accuracy and credibility, over runs and steps."""

from collections.abc import Iterable

from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.module import Numbers
from torchinv.metrics.credibility import credibility
from torchinv.metrics.density import kernel_log_density
from torchinv.metrics.errors import Claims, Errors


def rmse(
    mean: Numbers,
    truth: Numbers,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Iterable[int] | None = None,
    lengths: Numbers = None,
) -> Tensor:
    """The root of the mean squared Euclidean error, over all runs and steps.

    Args:
        mean, truth: (runs, steps, n), as tensors, arrays or lists. A step at which `truth` is NaN or masked is
            unlabelled, and is left out.
        per_step: Average over runs only, and return (steps,). A step without any label gives NaN.
        angles: The components that are angles in radians.
        components: Score only these components.
        lengths: Rows in each run. Later rows are left out.
    """
    errors = Errors(mean, truth, angles, components, lengths)
    return errors.squared().mean(per_step).sqrt().to(errors.dtype)


def time_averaged_rmse(
    mean: Numbers,
    truth: Numbers,
    *,
    angles: Iterable[int] = (),
    components: Iterable[int] | None = None,
    lengths: Numbers = None,
) -> Tensor:
    """(steps,): the RMSE over all runs and all steps up to each one. The arguments are those of `rmse`."""
    errors = Errors(mean, truth, angles, components, lengths)
    totals, counts = errors.squared().sums(0)
    return (totals.cumsum(0) / counts.cumsum(0)).sqrt().to(errors.dtype)


def nci(
    mean: Numbers,
    cov: Numbers,
    truth: Numbers,
    *,
    pooled: bool = False,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Iterable[int] | None = None,
    lengths: Numbers = None,
) -> Tensor:
    """The non-credibility index in dB: the mean of 10 log10(e' cov^-1 e / e' P^-1 e).

    Zero is credible, above zero is overconfident. P is the second moment of the errors e across the runs at
    each step. A step with few runs is corrected for their number, so that an exact filter still scores zero.
    `pooled` takes one P over all steps, which is fair only if the errors keep one size throughout. The other
    arguments are those of `rmse`.
    """
    claims = Claims(Errors(mean, truth, angles, components, lengths), cov)
    runs, _, dim = claims.error.shape
    if runs <= dim and not pooled:
        raise InputError(
            f"The NCI needs more runs than components ({dim}), got {runs}. Use anees, or pass pooled=True if the "
            "errors keep one size throughout."
        )
    return credibility(claims, pooled).mean(per_step).to(claims.dtype)


def anees(
    mean: Numbers,
    cov: Numbers,
    truth: Numbers,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Iterable[int] | None = None,
    lengths: Numbers = None,
) -> Tensor:
    """The mean of e' cov^-1 e per component. One is credible, above one is overconfident. See `rmse`."""
    claims = Claims(Errors(mean, truth, angles, components, lengths), cov)
    return claims.normalised().mean(per_step).to(claims.dtype)


def coverage(
    mean: Numbers,
    cov: Numbers,
    truth: Numbers,
    level: float = 0.9,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Iterable[int] | None = None,
    lengths: Numbers = None,
) -> Tensor:
    """The share of components that lie in their central Gaussian interval of probability `level`. See `rmse`."""
    claims = Claims(Errors(mean, truth, angles, components, lengths), cov)
    return claims.covered(level).mean(per_step).to(claims.dtype)


def log_likelihood(
    estimate: Estimate,
    truth: Numbers,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Iterable[int] | None = None,
    lengths: Numbers = None,
) -> Tensor:
    """The mean log-density of `truth` under a filter's result. Higher is better. See `rmse`.

    The density is a Gaussian with the result's mean and covariance, or a kernel estimate if it kept its particles.
    """
    if not isinstance(estimate, Estimate):
        raise InputError("log_likelihood takes a filter's whole result, as in log_likelihood(out, data.xhat).")
    errors = Errors(estimate.mean, truth, angles, components, lengths)
    if estimate.particles is None:
        return Claims(errors, estimate.cov).log_density().mean(per_step).to(errors.dtype)
    return kernel_log_density(errors, estimate).mean(per_step).to(errors.dtype)
