"""Any distribution of `torch.distributions`, seen as one over vectors with components that may be missing."""

import math
from typing import Any, NoReturn

import torch
from torch import Generator, Tensor, distributions
from torch.distributions import constraints

from torchinv.core.errors import InputError
from torchinv.core.linalg import cholesky, matvec, whitener
from torchinv.core.shortcuts import refusing, surely
from torchinv.core.tensors import as_global, normal_like, stream

JOINTLY_GAUSSIAN = (distributions.MultivariateNormal, distributions.LowRankMultivariateNormal)
SHARES = (distributions.OneHotCategorical, distributions.Multinomial, distributions.Dirichlet)


class Family:
    """One distribution for each entry of `like` (..., any). Results are NaN for the entries that are `lost`."""

    def __init__(self, given: Any, like: Tensor, lost: Tensor | None) -> None:
        if not isinstance(given, distributions.Distribution):
            raise InputError(f"A Conditional must return one of torch.distributions, got a {type(given).__name__}.")
        while isinstance(given, distributions.Independent):  # whose components can then be missing one by one
            given = given.base_dist
        batch, shape = like.shape[:-1], given.batch_shape + given.event_shape
        own = shape[len(batch) :]
        fits = all(size in (1, wanted) for size, wanted in zip(shape, batch, strict=False))
        if not fits or len(own) > 1 or len(given.batch_shape) < len(batch):
            raise InputError(
                f"For values of shape {tuple(like.shape)}, a Conditional must give draws of shape (..., m) or (...), "
                f"but its {type(given).__name__} gives {tuple(shape)}. Index components as value[..., :1]."
            )
        self.given = given if shape[: len(batch)] == batch else given.expand(batch + given.batch_shape[len(batch) :])
        self.name, self.like, self.lost = type(given).__name__, like, lost
        self.dim, self.is_scalar, self.is_joint = math.prod(own), not own, bool(given.event_shape)

    @property
    def support(self) -> Any:
        try:
            return self.given.support or self._anything
        except NotImplementedError:
            return self._anything

    @property
    def _anything(self) -> constraints.Constraint:
        return constraints.real_vector if self.is_joint else constraints.real

    @property
    def is_indivisible(self) -> bool:
        """Whether some of its components alone have no density that is known."""
        return self.is_joint and not isinstance(self.given, JOINTLY_GAUSSIAN)

    def draw(self, generator: Generator | None) -> Tensor:
        if isinstance(self.given, JOINTLY_GAUSSIAN):  # torch's own fails on a covariance of the other precision
            return self.mean() + matvec(cholesky(self.cov()), normal_like(self.mean(), generator))
        # torch.distributions takes no generator.
        with as_global(None if generator is stream(None, self.like.device) else generator):
            draw = self.given.rsample() if self.given.has_rsample else self.given.sample()
        if not self.given.has_rsample and torch.is_grad_enabled():
            log_density = self.given.log_prob(draw)
            draw = _WithoutGradient.apply(draw.to(self.like), log_density) if log_density.requires_grad else draw
        return self._result(self._as_vector(draw))

    def log_prob(self, output: Tensor, is_strict: bool) -> Tensor:
        """With NaN skipped. A value outside the support is an error if `is_strict`, and otherwise has density zero."""
        output = output.expand(*self.like.shape[:-1], -1)
        observed = ~output.isnan()
        if isinstance(self.given, JOINTLY_GAUSSIAN):
            residual = torch.where(observed, output.nan_to_num() - self.mean(), 0.0)
            return whitener(self.cov(), observed).log_prob(residual)
        value = output.squeeze(-1) if self.is_scalar else output
        if self.is_joint:
            value = refusing(observed.any(-1) & ~observed.all(-1), f"A {self.name} cannot be missing in part.", value)
        observed = observed.any(-1) if self.is_joint or self.is_scalar else observed
        inside = self.support.check(value)
        if surely(observed & inside):
            terms = self.given.log_prob(value)
        else:
            with as_global(Generator(value.device)):  # No one number lies in every support, but a draw does.
                stand_in = self.given.sample().to(value)
            usable = (observed & inside).unsqueeze(-1) if self.is_joint else observed & inside
            terms = self.given.log_prob(torch.where(usable, value, stand_in))
            terms = torch.where(observed, torch.where(inside, terms, -math.inf), 0.0)
            if is_strict:
                terms = refusing(
                    observed & ~inside, f"An observation is outside the support of its {self.name}.", terms
                )
        log_density = terms.unsqueeze(-1) if self.is_joint or self.is_scalar else terms
        if output.requires_grad:  # A Categorical reads its value as an index, and would hide a `_WithoutGradient`.
            log_density = log_density + 0 * output[..., :1].nan_to_num()
        return self._result(log_density).sum(-1)

    def mean(self) -> Tensor:
        return self._result(self._as_vector(self.given.mean))

    def cov(self) -> Tensor:
        given = self.given
        if isinstance(given, JOINTLY_GAUSSIAN):
            cov = given.covariance_matrix
        elif isinstance(given, SHARES):
            cov = _cov_of_shares(given)
        elif self.is_joint:
            raise NotImplementedError
        elif isinstance(given, distributions.VonMises):  # Its `variance` is the circular one, which is at most 1.
            cov = torch.diag_embed(self._as_vector(-2 * torch.log1p(-given.variance)))
        else:
            cov = torch.diag_embed(self._as_vector(given.variance))
        return self._result(cov.flatten(-2)).unflatten(-1, (self.dim, self.dim))

    def why_no_moments(self) -> str | None:
        if isinstance(self.given, distributions.Categorical):
            return "A Categorical's values are labels, which have no mean. Use OneHotCategorical, or a particle filter."
        try:
            if self.mean().isfinite().all() and self.cov().isfinite().all():
                return None
        except NotImplementedError:
            return f"torch gives no mean and covariance for a {self.name}. Use a particle filter."
        return f"This {self.name} has no finite mean and variance. Use a particle filter."

    def bounds(self) -> list[Tensor]:
        """The tensors on which the support depends."""
        return _tensors_of(self.support)

    def _as_vector(self, value: Tensor) -> Tensor:
        return value.unsqueeze(-1) if self.is_scalar else value

    def _result(self, vectors: Tensor) -> Tensor:
        vectors = (vectors if type(vectors) is Tensor else vectors.as_subclass(Tensor)).to(self.like)
        return vectors if self.lost is None else torch.where(self.lost, torch.nan, vectors)


def _tensors_of(constraint: Any) -> list[Tensor]:
    if isinstance(constraint, Tensor):
        return [constraint]
    parts = vars(constraint).values() if isinstance(constraint, constraints.Constraint) else ()
    return [tensor for part in (constraint if isinstance(constraint, list) else parts) for tensor in _tensors_of(part)]


def _cov_of_shares(given: Any) -> Tensor:
    """The covariance of components with a fixed sum, plus a variance for that sum.

    Without it, rounding would decide whether the matrix is singular. No innovation lies along the sum, so it leaves
    every update as it is, and its size makes the Gaussian likelihood that of all components but one.
    """
    count = getattr(given, "total_count", 1)
    shares = given.mean / count
    size = 1 / (given.concentration.sum(-1)[..., None, None] + 1) if hasattr(given, "concentration") else count
    cov: Tensor = size * (torch.diag_embed(shares) - shares.unsqueeze(-1) * shares.unsqueeze(-2))
    return cov + 1 / (math.tau * shares.shape[-1] ** 2)


class _WithoutGradient(torch.autograd.Function):
    """A draw that refuses to pass for a constant, if a derivative is wanted in what its distribution depends on."""

    generate_vmap_rule = True

    @staticmethod
    def forward(draw: Tensor, log_density: Tensor) -> Tensor:
        return draw.clone()

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise InputError(
            "The gradient would pass through a draw from a Conditional that has no rsample, such as a count or a "
            "choice, and would be wrong. Use InverseEKF or InverseUKF, which draw nothing, or learn only numbers that "
            "the draw does not depend on, such as the assumed filter's own."
        )
