"""Accuracy and credibility, over runs and steps."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.metrics.density import kernel_log_density
from torchinv.metrics.errors import Claims, Errors


def rmse(
    mean: Tensor,
    truth: Tensor,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The root of the mean squared Euclidean error, over all runs and steps.

    Args:
        mean, truth: (runs, steps, n). A step at which `truth` has a NaN is unlabelled, and is left out.
        per_step: Average over runs only, and return (steps,). A step without any label gives NaN.
        angles: The components that are angles in radians.
        components: Score only these components.
        lengths: Rows in each run. Later rows are left out.
    """
    return Errors(mean, truth, angles, components, lengths).squared().mean(per_step).sqrt()


def time_averaged_rmse(
    mean: Tensor,
    truth: Tensor,
    *,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """(steps,): the RMSE over all runs and all steps up to each one. The arguments are those of `rmse`."""
    totals, counts = Errors(mean, truth, angles, components, lengths).squared().sums(0)
    return (totals.cumsum(0) / counts.cumsum(0)).sqrt()


def nci(
    mean: Tensor,
    cov: Tensor,
    truth: Tensor,
    *,
    pooled: bool = False,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The non-credibility index in dB: the mean of 10 log10(e' cov^-1 e / e' P^-1 e).

    Zero is credible, above zero is overconfident. P is the second moment of the errors e across the runs at
    each step, which needs many more runs than components. With few runs, `pooled` takes one P over all
    steps. The other arguments are those of `rmse`.
    """
    return Claims(Errors(mean, truth, angles, components, lengths), cov).credibility(pooled).mean(per_step)


def anees(
    mean: Tensor,
    cov: Tensor,
    truth: Tensor,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The mean of e' cov^-1 e per component. One is credible, above one is overconfident. See `rmse`."""
    return Claims(Errors(mean, truth, angles, components, lengths), cov).normalised().mean(per_step)


def coverage(
    mean: Tensor,
    cov: Tensor,
    truth: Tensor,
    level: float = 0.9,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The share of components that lie in their central Gaussian interval of probability `level`. See `rmse`."""
    return Claims(Errors(mean, truth, angles, components, lengths), cov).covered(level).mean(per_step)


def log_likelihood(
    estimate: Estimate,
    truth: Tensor,
    *,
    per_step: bool = False,
    angles: Iterable[int] = (),
    components: Sequence[int] | None = None,
    lengths: Tensor | None = None,
) -> Tensor:
    """The mean log-density of `truth` under a filter's result. Higher is better. See `rmse`.

    The density is a Gaussian with the result's mean and covariance, or a kernel estimate if it kept its particles.
    """
    if not isinstance(estimate, Estimate):
        raise InputError("log_likelihood takes a filter's whole result, as in log_likelihood(out, data.xhat).")
    errors = Errors(estimate.mean, truth, angles, components, lengths)
    if estimate.particles is None:
        return Claims(errors, estimate.cov).log_density().mean(per_step)
    return kernel_log_density(errors, estimate).mean(per_step)
