"""Resampling by entropic optimal transport."""

import warnings
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.errors import ConvergenceWarning, require_count, require_positive
from torchinv.core.linalg import identity_like, matvec
from torchinv.core.tensors import take
from torchinv.resampling.base import Resampled, Resampler, equal_log_weights

# Tolerances per unit of epsilon: at a fixed tolerance, the gradient's error grows as epsilon falls.
TOLERANCE = 1e-3
FLOAT64_TOLERANCE = 1e-9
# Past this cost / epsilon, Sinkhorn's scaling factors could leave the range of float64.
SCALING_FORM_LIMIT = 300.0
# Plans are solved in chunks of about this many entries, which stay in the cache and converge on their own.
CHUNK_ENTRIES = 2**18


class OptimalTransport(Resampler):
    """Moves each particle to its barycentre under the plan that carries the weights to equal ones.

    It draws nothing at random, and is smooth in weights and positions. It keeps the weighted mean and shrinks
    the spread, more so at a larger `epsilon`. Time and memory are quadratic in the particle count.
    After Corenflos, Thornton, Deligiannidis and Doucet (2021).

    Args:
        epsilon: Strength of the entropy term. The cost is the squared distance after dividing by the largest
            per-axis standard deviation times sqrt(d), so `epsilon` has no units.
        tolerance: Allowed Euclidean error of the plan's marginal. By default 1e-3 epsilon, or 1e-9 epsilon
            in float64.
        max_iterations: Sinkhorn iterations after which to give up, with a `ConvergenceWarning`.
    """

    def __init__(self, epsilon: float = 0.5, tolerance: float | None = None, max_iterations: int = 2000) -> None:
        super().__init__()
        self.epsilon = require_positive("epsilon", epsilon)
        self.tolerance = None if tolerance is None else require_positive("tolerance", tolerance)
        self.max_iterations = require_count("max_iterations", max_iterations)

    def forward(self, positions: Tensor, log_weights: Tensor, generator: Generator | None = None) -> Resampled:
        count, dim = positions.shape[-2:]
        size = max(1, CHUNK_ENTRIES // count**2)
        chunks = positions.reshape(-1, count, dim).split(size), log_weights.reshape(-1, count).split(size)
        ancestors, offsets = map(torch.cat, zip(*map(self._transport, *chunks), strict=True))
        return Resampled(
            ancestors.view(log_weights.shape), equal_log_weights(log_weights), offsets.view(positions.shape)
        )

    def _transport(self, positions: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        count, dim = positions.shape[-2:]
        # A weightless particle has no meaningful position, and must not set the scale or be a target.
        heaviest = take(positions, log_weights.argmax(-1, keepdim=True))
        placed = torch.where(log_weights.isneginf().unsqueeze(-1), heaviest, positions)
        centred = (placed - placed.mean(-2, keepdim=True)).double()
        variance = centred.square().mean(-2, keepdim=True).amax(-1, keepdim=True)
        scaled = centred * (dim * torch.where(variance > 0, variance, 1.0)).rsqrt()
        norms = scaled.square().sum(-1, keepdim=True)
        log_kernel = torch.baddbmm(norms + norms.mT, scaled, scaled.mT, beta=-1 / self.epsilon, alpha=2 / self.epsilon)

        default = self.epsilon * (FLOAT64_TOLERANCE if positions.dtype == torch.float64 else TOLERANCE)
        log_weights = log_weights.double().log_softmax(-1)
        plan = _Plan.apply(log_kernel, log_weights, self.tolerance or default, self.max_iterations)
        # Whatever else a particle carries, such as a covariance, comes from its largest source.
        ancestors = plan.argmax(-2)
        offsets = count * (plan.mT @ centred) - take(centred, ancestors)
        return ancestors, offsets.to(positions.dtype)


class _Plan(torch.autograd.Function):
    """The plan P = diag(u) exp(log_kernel) diag(v) with row sums w and equal column sums.

    POT solves for it. The backward pass differentiates the two marginal constraints implicitly, with one
    linear solve, so its cost does not depend on the number of iterations.
    """

    @staticmethod
    def forward(log_kernel: Tensor, log_weights: Tensor, tolerance: float, max_iterations: int) -> Tensor:
        from ot.batch import bregman_log_projection_batch, bregman_projection_batch

        weights = log_weights.exp()
        problem = {
            "a": weights,
            "b": equal_log_weights(weights).exp(),
            "tol": tolerance,
            "max_iter": max_iterations,
        }
        plan = None
        # POT's scaling form is several times faster than its log form, but starts from tensors on the CPU.
        if log_kernel.is_cpu and -log_kernel.min() < SCALING_FORM_LIMIT:
            plan = bregman_projection_batch(log_kernel.exp(), **problem)["T"]
        if plan is None or not plan.isfinite().all():
            plan = bregman_log_projection_batch(log_kernel, **problem)["T"]
        if not (plan.sum(-1) - weights).norm(dim=-1).max() <= tolerance:
            warnings.warn(
                f"Optimal transport did not reach its tolerance of {tolerance:.1e} in {max_iterations} "
                "iterations. Raise epsilon, tolerance or max_iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return plan

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (plan,) = ctx.saved_tensors
        count = plan.shape[-1]
        weights = plan.sum(-1)
        rows = plan / weights.clamp_min(torch.finfo(plan.dtype).tiny).unsqueeze(-1)
        row_means = (upstream * rows).sum(-1)
        # The constraints' multipliers solve [[diag(w), P], [P', I/N]] [r; c] = marginals of upstream * P.
        # Eliminating r leaves a system for c that never divides by a weight.
        schur = torch.diag_embed(plan.sum(-2)) - plan.mT @ rows
        # c is fixed only up to a constant, and up to one for each cluster that exchanges no mass.
        schur = schur + 1 / count**2 + identity_like(schur) * (1e-12 / count)
        column = torch.linalg.solve(schur, (upstream * plan).sum(-2) - matvec(plan.mT, row_means))
        row = row_means - matvec(rows, column)
        return plan * (upstream - row.unsqueeze(-1) - column.unsqueeze(-2)), weights * row, None, None
