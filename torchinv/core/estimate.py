"""What every filter returns."""

from dataclasses import dataclass

from torch import Tensor

from torchinv.core.complex import complex_covariances, to_complex
from torchinv.core.linalg import diagonal, safe_sqrt


@dataclass(frozen=True)
class Estimate:
    """A filter's result over whole sequences, or at one step, in which case there is no `steps` axis.

    Attributes:
        mean: (runs, steps, n).
        cov: (runs, steps, n, n).
        log_likelihood: (runs,), the log-density of all that the filter has observed.
        ess: (runs, steps), the effective sample size of a particle filter. None for other filters.
        pseudo_cov: E[e e^T] of a complex estimate, whose `cov` is E[e e^H]. None for a real one.
    """

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    ess: Tensor | None = None
    pseudo_cov: Tensor | None = None

    @property
    def std(self) -> Tensor:
        """The standard deviation of each component, shaped like `mean`."""
        return safe_sqrt(diagonal(self.cov).real)

    @property
    def finite(self) -> Tensor:
        """(runs, steps): False where the filter has diverged."""
        return self.mean.isfinite().all(-1) & self.cov.isfinite().flatten(-2).all(-1)

    def as_complex(self) -> "Estimate":
        """This estimate of a `ComplexSystem`'s state, with each pair of components as one complex number."""
        cov, pseudo_cov = complex_covariances(self.cov)
        return Estimate(to_complex(self.mean), cov, self.log_likelihood, self.ess, pseudo_cov)
