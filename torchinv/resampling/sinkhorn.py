"""The entropic plan P_ij = exp(f_i + g_j - |s_i - s_j|^2 / epsilon) that carries weights w on points s to equal ones.

Only a record of three vectors is kept for the backward pass, which differentiates the two marginal constraints
implicitly. Its memory therefore grows with neither the iterations nor the square of the particle count. The loops
branch on data, so they are custom operators, which torch.compile calls as they are.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import ConvergenceWarning
from torchinv.core.linalg import total

# Past this cost / epsilon, Sinkhorn's scaling factors could leave the range of the dtype.
SCALING_FORM_LIMITS = {torch.float32: 70.0, torch.float64: 300.0}
# Plans are solved in chunks of about this many entries, which stay in the cache and converge on their own.
CHUNK_ENTRIES = 2**19
# For the backward pass's linear system, relative to its right-hand side and to its diagonal.
GRADIENT_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
LOG_2 = math.log(2)  # Exponents are in base 2, since torch's exp2 is twice as fast as its exp.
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
    """The barycentres, the sources, and the record in float64."""

    def solve(points: Tensor, log_weights: Tensor) -> tuple[Tensor, ...]:
        columns, scales, record, error = _plan(points, log_weights, epsilon, tolerance, max_iterations)
        if not error <= tolerance:
            _warn(f"Optimal transport did not reach its tolerance of {tolerance:.1e}", max_iterations)
        barycentres = (points.mT.to(columns) @ columns.mT).mul_(points.shape[-2] * scales).mT
        return barycentres.to(points), _places_of_largest(columns), record

    barycentres, sources, record = _in_chunks(solve, points, log_weights)
    return barycentres, sources, record


@_solve.register_fake
def _(points: Tensor, log_weights: Tensor, *settings: Any) -> tuple[Tensor, Tensor, Tensor]:
    runs, count = log_weights.shape
    record = points.new_empty(runs, 3, count, dtype=torch.float64)
    return points.new_empty(points.shape), points.new_empty(runs, count, dtype=torch.long), record


@torch.library.custom_op("torchinv::transport_backward", mutates_args=())
def _pull_back(
    points: Tensor, record: Tensor, upstream: Tensor, epsilon: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    def pull_back(points: Tensor, record: Tensor, upstream: Tensor) -> tuple[Tensor, ...]:
        like = points
        points = points if _range(points, epsilon) < SCALING_FORM_LIMITS[points.dtype] else points.double()
        gradients = _gradients(points, record, upstream.to(points), epsilon, max_iterations)
        return tuple(gradient.to(like) for gradient in gradients)

    to_points, to_weights = _in_chunks(pull_back, points, record, upstream)
    return to_points, to_weights


@_pull_back.register_fake
def _(points: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return points.new_empty(points.shape), points.new_empty(points.shape[:-1])


def _in_chunks(function: Callable[..., tuple[Tensor, ...]], *batches: Tensor) -> list[Tensor]:
    size = max(1, CHUNK_ENTRIES // batches[0].shape[-2] ** 2)
    if len(batches[0]) <= size:
        return [part.contiguous() for part in function(*batches)]
    results = map(function, *(batch.split(size) for batch in batches))
    return [torch.cat(parts).contiguous() for parts in zip(*results, strict=True)]


def _places_of_largest(matrices: Tensor) -> Tensor:
    """argmax(-1), in a third of its time. It overwrites `matrices`."""
    count = matrices.shape[-1]
    countdown = torch.arange(count - 1, -1, -1, dtype=matrices.dtype, device=matrices.device)
    is_largest = torch.eq(matrices, matrices.amax(-1, keepdim=True), out=matrices)
    return (count - 1 - is_largest.mul_(countdown).amax(-1)).long()


def _range(points: Tensor, epsilon: float) -> float:
    """A bound on cost / epsilon, from the two points that lie furthest out."""
    return float(total(points * points).topk(min(2, points.shape[-2])).values.sqrt().sum(-1).max()) ** 2 / epsilon


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns. For a few columns, BLAS is five times faster on the transposes."""
    return (columns.mT @ matrix.mT).mT


def _log_kernel(points: Tensor, epsilon: float, rows: Tensor | float = 0.0, columns: Tensor | float = 0.0) -> Tensor:
    """rows_i + columns_j - |s_i - s_j|^2 / epsilon, as one matrix product."""
    norms = total(points * points).unsqueeze(-1) / epsilon
    ones = torch.ones_like(norms)
    return torch.cat([2 / epsilon * points, rows - norms, ones], -1) @ torch.cat([points, ones, columns - norms], -1).mT


class _Plan(NamedTuple):
    columns: Tensor  # (runs, N, N), the transposed plan, before each of its rows is scaled
    scales: Tensor | float  # (runs, 1, N)
    record: Tensor  # (runs, 3, N): the row sums, the f that would make them one, and g
    error: float  # of the marginal


def _plan(points: Tensor, log_weights: Tensor, epsilon: float, tolerance: float, max_iterations: int) -> _Plan:
    """In the fastest form whose range suffices."""
    cost_range = _range(points, epsilon)
    for dtype in dict.fromkeys([points.dtype, torch.float64]):
        is_precise = dtype == torch.float64 or tolerance > 100 * torch.finfo(dtype).eps
        if is_precise and cost_range < SCALING_FORM_LIMITS[dtype]:
            kernel = _log_kernel(points.to(dtype), epsilon * LOG_2).exp2_()
            weights = log_weights.to(dtype).softmax(-1).unsqueeze(-2)
            u, v, spread, error = _scalings(kernel, weights, tolerance, max_iterations)
            record = torch.cat([(u * spread).double(), -spread.double().log(), v.double().log()], -2)
            if math.isfinite(record.sum()):
                return _Plan(kernel.mul_(u), v, record, error)
    return _plan_in_log_form(points.double(), log_weights.double().softmax(-1), epsilon, tolerance, max_iterations)


def _scalings(
    kernel: Tensor, weights: Tensor, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Sinkhorn's scalings u and v, kernel v, each (runs, 1, N), and the error. The kernel is symmetric."""
    share, spread = torch.full_like(weights, 1 / kernel.shape[-1]), kernel.sum(-1).unsqueeze(-2)
    for _ in range(max_iterations):
        u = weights / spread
        v = share / torch.bmm(u, kernel)
        spread = torch.bmm(v, kernel)
        error = torch.linalg.vector_norm(torch.addcmul(weights, u, spread, value=-1), dim=-1).max().item()
        if not error > tolerance:
            break
    return u, v, spread, error


def _plan_in_log_form(points: Tensor, weights: Tensor, epsilon: float, tolerance: float, max_iterations: int) -> _Plan:
    from ot.batch import bregman_log_projection_batch

    equal = torch.full_like(weights, 1 / weights.shape[-1])
    solved = bregman_log_projection_batch(
        _log_kernel(points, epsilon), weights, equal, tol=tolerance, max_iter=max_iterations
    )
    sums, g = solved["T"].sum(-1), solved["potentials"][1]
    levelling = -_log_kernel(points, epsilon, columns=g.unsqueeze(-1)).logsumexp(-1)
    error = float((sums - weights).norm(dim=-1).max())
    return _Plan(solved["T"].mT, 1.0, torch.stack([sums, levelling, g], -2), error)


def _gradients(
    points: Tensor, record: Tensor, upstream: Tensor, epsilon: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """With M_ij = N s_i . upstream_j, the constraints' multipliers r and c give d log-kernel = P (M - r_i - c_j)."""
    count, (weights, f, g) = points.shape[-2], record.to(points).unsqueeze(-1).unbind(-3)
    # P = diag(weights) rows. The rows are defined for a weightless particle too, so nothing divides by a weight.
    rows = _log_kernel(points, epsilon * LOG_2, f / LOG_2, g / LOG_2).exp2_()
    rows.mul_(rows.sum(-1, keepdim=True).reciprocal_())  # The linear system needs the sums to be one to the last digit.

    pulled = count * _times(rows, upstream)
    row_means = total(points * pulled).unsqueeze(-1)
    moments = (weights * torch.cat([points, row_means, torch.ones_like(weights)], -1)).mT @ rows
    target = count * (moments[:, :-2] * upstream.mT).sum(-2, keepdim=True) - moments[:, -2:-1]
    # c is fixed only up to a constant, and up to one for each cluster that exchanges no mass.
    diagonal = moments[:, -1:] + RIDGES[points.dtype] / count
    columns, masses = rows.mT, weights.mT

    def schur(c: Tensor) -> Tensor:
        anchored = torch.add(diagonal * c, c.sum(-1, keepdim=True), alpha=count**-2)
        return anchored.sub_(torch.bmm(torch.bmm(c, columns).mul_(masses), rows))

    c = _conjugate_gradients(schur, target, max_iterations).mT
    r = row_means - _times(rows, c)
    left = weights * torch.cat([count * points, -r, -torch.ones_like(r)], -1)
    right, to_kernel = torch.cat([upstream, torch.ones_like(c), c], -1).mT, rows
    for part, *factors in zip(rows.chunk(4), left.chunk(4), right.chunk(4), strict=True):
        part.mul_(torch.bmm(*factors))  # in place and in parts, since fresh memory costs more than the arithmetic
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
