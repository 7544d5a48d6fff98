"""The entropic plan P_ij = exp(f_i + g_j - |s_i - s_j|^2 / epsilon) that carries weights w on points s to equal ones.

Only the potentials f and g are kept for the backward pass, which differentiates the two marginal constraints
implicitly. Its memory therefore grows with neither the iterations nor the square of the particle count. The loops
branch on data, so they are custom operators, which torch.compile calls as they are.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchinv.core.errors import ConvergenceWarning

# Past this cost / epsilon, Sinkhorn's scaling factors could leave the range of the dtype.
SCALING_FORM_LIMITS = {torch.float32: 70.0, torch.float64: 300.0}
# Plans are solved in chunks of about this many entries, which stay in the cache and converge on their own.
CHUNK_ENTRIES = 2**19
# For the backward pass's linear system, relative to its right-hand side and to its diagonal.
GRADIENT_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
RIDGES = {torch.float32: 1e-6, torch.float64: 1e-12}


class Barycentres(torch.autograd.Function):
    """For points (runs, N, d) and log-weights (runs, N): each column's barycentre, and its largest source."""

    @staticmethod
    def forward(
        points: Tensor, log_weights: Tensor, epsilon: float, tolerance: float, max_iterations: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        solved: tuple[Tensor, Tensor, Tensor] = _solve(points, log_weights, epsilon, tolerance, max_iterations)
        return solved

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0], output[2])
        ctx.mark_non_differentiable(output[1], output[2])
        ctx.epsilon, _, ctx.max_iterations = inputs[2:]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        return *_pull_back(*ctx.saved_tensors, upstream, ctx.epsilon, ctx.max_iterations), None, None, None


@torch.library.custom_op("torchinv::transport", mutates_args=())
def _solve(
    points: Tensor, log_weights: Tensor, epsilon: float, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The barycentres, the sources, and the potentials (runs, 2, N) in float64."""

    def solve(points: Tensor, log_weights: Tensor) -> tuple[Tensor, ...]:
        plan, potentials, error = _plan(points, log_weights, epsilon, tolerance, max_iterations)
        if not error <= tolerance:
            _warn(f"Optimal transport did not reach its tolerance of {tolerance:.1e}", max_iterations)
        return (points.shape[-2] * _times(plan, points.to(plan))).to(points), plan.max(-1).indices, potentials

    barycentres, sources, potentials = _in_chunks(solve, points, log_weights)
    return barycentres, sources, potentials


@_solve.register_fake
def _(points: Tensor, log_weights: Tensor, *settings: Any) -> tuple[Tensor, Tensor, Tensor]:
    runs, count = log_weights.shape
    potentials = points.new_empty(runs, 2, count, dtype=torch.float64)
    return points.new_empty(points.shape), points.new_empty(runs, count, dtype=torch.long), potentials


@torch.library.custom_op("torchinv::transport_backward", mutates_args=())
def _pull_back(
    points: Tensor, potentials: Tensor, upstream: Tensor, epsilon: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    def pull_back(points: Tensor, potentials: Tensor, upstream: Tensor) -> tuple[Tensor, ...]:
        like = points
        points = points if _range(points, epsilon) < SCALING_FORM_LIMITS[points.dtype] else points.double()
        gradients = _gradients(points, potentials, upstream.to(points), epsilon, max_iterations)
        return tuple(gradient.to(like) for gradient in gradients)

    to_points, to_weights = _in_chunks(pull_back, points, potentials, upstream)
    return to_points, to_weights


@_pull_back.register_fake
def _(points: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return points.new_empty(points.shape), points.new_empty(points.shape[:-1])


def _in_chunks(function: Callable[..., tuple[Tensor, ...]], *batches: Tensor) -> list[Tensor]:
    size = max(1, CHUNK_ENTRIES // batches[0].shape[-2] ** 2)
    results = map(function, *(batch.split(size) for batch in batches))
    return [torch.cat(parts).contiguous() for parts in zip(*results, strict=True)]


def _range(points: Tensor, epsilon: float) -> float:
    """A bound on cost / epsilon, from the two points that lie furthest out."""
    return float(points.norm(dim=-1).topk(min(2, points.shape[-2])).values.sum(-1).max()) ** 2 / epsilon


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns. For a few columns, BLAS is five times faster on the transposes."""
    return (columns.mT @ matrix.mT).mT


def _log_kernel(points: Tensor, epsilon: float, columns: Tensor | float = 0.0) -> Tensor:
    """columns_j - |s_i - s_j|^2 / epsilon, as one matrix product."""
    norms = points.square().sum(-1, keepdim=True) / epsilon
    ones = torch.ones_like(norms)
    return torch.cat([2 / epsilon * points, -norms, ones], -1) @ torch.cat([points, ones, columns - norms], -1).mT


def _plan(
    points: Tensor, log_weights: Tensor, epsilon: float, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor, float]:
    """The transposed plan, the potentials and the marginal's error, in the fastest form whose range suffices."""
    cost_range = _range(points, epsilon)
    for dtype in dict.fromkeys([points.dtype, torch.float64]):
        is_precise = dtype == torch.float64 or tolerance > 100 * torch.finfo(dtype).eps
        if is_precise and cost_range < SCALING_FORM_LIMITS[dtype]:
            kernel = _log_kernel(points.to(dtype), epsilon).exp_()
            u, v, error = _scalings(kernel, log_weights.to(dtype).softmax(-1).unsqueeze(-2), tolerance, max_iterations)
            if (u.sum() + v.log().sum()).isfinite():
                return kernel.mul_(u).mul_(v.mT), torch.cat([u, v], -2).double().log(), error
    return _plan_in_log_form(points.double(), log_weights.double().softmax(-1), epsilon, tolerance, max_iterations)


def _scalings(kernel: Tensor, weights: Tensor, tolerance: float, max_iterations: int) -> tuple[Tensor, Tensor, float]:
    """Sinkhorn's iteration, on rows (runs, 1, N). The kernel is symmetric."""
    count, spread = kernel.shape[-1], kernel.sum(-1).unsqueeze(-2)
    for _ in range(max_iterations):
        u = weights / spread
        v = torch.bmm(u, kernel).mul_(count).reciprocal_()
        spread = torch.bmm(v, kernel)
        error = float(torch.addcmul(weights, u, spread, value=-1).norm(dim=-1).max())
        if not error > tolerance:
            break
    return u, v, error


def _plan_in_log_form(
    points: Tensor, weights: Tensor, epsilon: float, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor, float]:
    from ot.batch import bregman_log_projection_batch

    equal = torch.full_like(weights, 1 / weights.shape[-1])
    solved = bregman_log_projection_batch(
        _log_kernel(points, epsilon), weights, equal, tol=tolerance, max_iter=max_iterations
    )
    error = float((solved["T"].sum(-1) - weights).norm(dim=-1).max())
    return solved["T"].mT, torch.stack(solved["potentials"], -2), error


def _gradients(
    points: Tensor, potentials: Tensor, upstream: Tensor, epsilon: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """With M_ij = N s_i . upstream_j, the constraints' multipliers r and c give d log-kernel = P (M - r_i - c_j)."""
    count, (f, g) = points.shape[-2], potentials.unbind(-2)
    # P = diag(weights) rows. The rows are defined for a weightless particle too, so nothing divides by a weight.
    log_rows = _log_kernel(points, epsilon, g.to(points).unsqueeze(-1))
    largest = log_rows.amax(-1, keepdim=True)
    rows = log_rows.sub_(largest).exp_()
    sums = rows.sum(-1, keepdim=True)
    rows, weights = rows.div_(sums), (f.unsqueeze(-1) + largest + sums.log()).exp().to(points)

    pulled = count * _times(rows, upstream)
    row_means = (points * pulled).sum(-1, keepdim=True)
    moments = (weights * torch.cat([points, row_means, torch.ones_like(weights)], -1)).mT @ rows
    target = count * (moments[:, :-2] * upstream.mT).sum(-2, keepdim=True) - moments[:, -2:-1]
    # c is fixed only up to a constant, and up to one for each cluster that exchanges no mass.
    diagonal = moments[:, -1:] + RIDGES[points.dtype] / count

    def schur(c: Tensor) -> Tensor:
        return diagonal * c + c.mean(-1, keepdim=True) / count - torch.bmm(weights.mT * torch.bmm(c, rows.mT), rows)

    c = _conjugate_gradients(schur, target, max_iterations).mT
    r = row_means - _times(rows, c)
    left = weights * torch.cat([count * points, -r, -torch.ones_like(r)], -1)
    to_kernel = (left @ torch.cat([upstream, torch.ones_like(c), c], -1).mT).mul_(rows)
    # Its rows and columns sum to zero, so of the cost's three terms only the product s_i . s_j counts.
    to_points = weights * pulled + 2 / epsilon * (_times(to_kernel, points) + _times(to_kernel.mT, points))
    return to_points, (weights * r).squeeze(-1)


def _conjugate_gradients(matrix: Callable[[Tensor], Tensor], target: Tensor, max_iterations: int) -> Tensor:
    tiny = torch.finfo(target.dtype).tiny
    scale = target.abs().amax(-1, keepdim=True).clamp_min(tiny)  # so that no square underflows or overflows
    solution, residual = torch.zeros_like(target), target / scale
    direction, size = residual, residual.square().sum(-1, keepdim=True)
    for _ in range(max_iterations):
        unsolved = size > GRADIENT_TOLERANCES[target.dtype] ** 2
        if not unsolved.any():
            break
        image = matrix(direction)
        step = torch.where(unsolved, size / (direction * image).sum(-1, keepdim=True), 0.0)
        solution, residual = torch.addcmul(solution, step, direction), torch.addcmul(residual, step, image, value=-1)
        size, last_size = residual.square().sum(-1, keepdim=True), size
        direction = torch.addcmul(residual, size / last_size.clamp_min(tiny), direction)
    else:
        _warn("The gradient of optimal transport did not converge", max_iterations)
    return solution * scale


def _warn(problem: str, max_iterations: int) -> None:
    advice = "Raise epsilon, tolerance or max_iterations."
    warnings.warn(f"{problem} in {max_iterations} iterations. {advice}", ConvergenceWarning, stacklevel=2)
