"""One round of a plan's search, on fixed draws: measure the curvature, leap to the right scale, and descend."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchinv.analysis.plan_objective import Landscape
from torchinv.core.errors import InputError

PROBE, WIDE_PROBE = 0.05, 0.15  # shares of the moves' size, for the curvature and for slopes across jumps
ROUGH = 0.1  # the share of a change in the cost that gradients may leave unexplained
MAX_CURVED = 1000  # numbers in a plan, for measuring its curvature
MAX_DIFFERENCED = 64  # for slopes by differences, which take two simulations each
MAX_DENSE = 200  # for SLSQP, where L-BFGS-B would do
MAX_LEAPS, BLIND_LEAPS = 40, 6  # each by a factor of 4
# The share of the gain at which a descent stops, and its most iterations. A sampled limit is itself known only roughly.
STOPS, SURPRISE_STOPS, ROUGH_STOPS = (1e-7, 100), (3e-5, 25), (2e-3, 10)
FEWEST_ITERATIONS = 10
SLACK = 1e-3  # by which a trial may pass a limit
REFUSED = 1e6  # what the solvers get for moves that the model refuses, so that they back away


class Outcome(NamedTuple):
    moves: Tensor
    before: float  # the objective at the start of the round
    after: float
    is_stationary: bool
    is_rough: bool  # whether gradients fail to describe the cost


class Descent:
    """`units` (p,) is a natural size for each component of a move. Nothing else depends on scales."""

    def __init__(self, landscape: Landscape, units: Tensor, is_rough: bool) -> None:
        self.landscape, self.problem, self.units, self.is_rough = landscape, landscape.problem, units, is_rough
        self.count = math.prod(self.problem.shape)
        self._surprise_curvature: Tensor | None = None
        self._has_met_limit = False  # on surprise
        self._differenced: tuple[Tensor, Tensor] | None = None

    def run(self, start: Tensor, leaps: bool, patience: float) -> Outcome:
        """`patience` is the share of the usual iterations that this round may take."""
        before, was_rough = float(self.landscape.measure(start)[0]), self.is_rough
        curvature = None if was_rough else self._curvature(start)
        point = self._leap(start, curvature) if leaps or self.is_rough != was_rough else start
        point, is_stationary = self._descend(point, curvature, patience)
        return Outcome(point, before, float(self.landscape.measure(point)[0]), is_stationary, self.is_rough)

    def _size(self, moves: Tensor) -> float:
        return float((moves / self.units).abs().max())

    def _curvature(self, point: Tensor) -> Tensor | None:
        """The Hessian in `units`, from one simulation in which each sample nudges another number of the plan.

        The same simulation shows whether the gradients account for the change in the costs.
        """
        landscape, count = self.landscape, self.count
        here = landscape.read(point, with_graph=True)
        assert here is not None
        costs, slopes, samples = here.costs.detach(), here.slopes(), len(here.costs)
        numbers = torch.arange(samples, device=point.device) * max(count // samples, 1) % count
        step = PROBE * max(self._size(point), 1.0)
        nudges = step * point.new_zeros(samples, count).scatter(1, numbers[:, None], 1.0).view_as(slopes) * self.units
        there = landscape.read(point + nudges, with_graph=True)
        if there is None:
            return None
        kept = landscape.kept & there.costs.isfinite()
        changes, later = (there.costs.detach() - costs)[kept], there.slopes()[kept]
        unexplained = changes - ((slopes[kept] + later) / 2 * nudges[kept]).sum((1, 2))
        self.is_rough = not unexplained.abs().mean() <= ROUGH * changes.abs().mean() + landscape.rounding
        if self.is_rough or count > min(samples, MAX_CURVED):
            return None

        def averaged(differences: Tensor) -> Tensor:
            columns = (differences * self.units).flatten(1) / step
            totals = columns.new_zeros(count, count).index_add(0, numbers[kept], columns)
            return totals / numbers[kept].bincount(minlength=count).clamp_min(1)[:, None]

        if here.surprise is not None:
            self._surprise_curvature = averaged((there.slopes(True) - here.slopes(True))[kept]).nan_to_num(0, 0, 0)
        return averaged(later - slopes[kept]) + torch.diag(
            2 * self.problem.effort * self.units.square().repeat(len(point))
        )

    def _slopes(self, point: Tensor, of_surprise: bool = False) -> Tensor:
        landscape = self.landscape
        if not self.is_rough or self.count > MAX_DIFFERENCED:
            slopes = landscape.surprise_gradients(point) if of_surprise else landscape.gradient(point)
            return slopes.nan_to_num(0.0, 0.0, 0.0)
        if self._differenced is None or not torch.equal(self._differenced[0], point):
            steps = WIDE_PROBE * max(self._size(point), 1.0) * self.units
            self._differenced = point, landscape.differences(point, steps)
        return self._differenced[1][1:] if of_surprise else self._differenced[1][0]

    def _leap(self, point: Tensor, curvature: Tensor | None) -> Tensor:
        """The lowest point found along a few lines. No move at all is often a saddle, or on a plateau."""
        downhill = -self._slopes(point) * self.units
        lines = [(downhill, MAX_LEAPS // 2)]
        if curvature is not None:
            values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
            if values[0] < -max(_asymmetry(curvature), 1e-9 * values[-1]):
                falling, is_level = vectors[:, 0].view_as(point), downhill.norm() < 1e-6 * -values[0]
                lines = [*lines * (not is_level), (falling if (falling * downhill).sum() >= 0 else -falling, 3)]
        first = self._height(point)
        height, best = min((self._along(point, first, *line) for line in lines), key=lambda found: found[0])
        if height == first or (curvature is None and not self.is_rough):
            steady = torch.eye(point.shape[1]).to(point)[:, None].expand(-1, *point.shape)
            for direction in [*steady, *-steady]:
                found = self._along(point, first, direction, 0)
                height, best = found if found[0] < height else (height, best)
        return best

    def _height(self, moves: Tensor) -> float:
        found = self.landscape.measure(moves)
        self._has_met_limit |= bool((found[1:] > -0.1).any())
        return float(found[0]) if (found[1:] <= SLACK).all() else math.inf

    def _along(self, point: Tensor, height: float, direction: Tensor, retreats: int) -> tuple[float, Tensor]:
        """Tries steps of 4^i units: ever longer ones, and if those do not help, up to `retreats` shorter ones."""
        best, rounding = point, self.landscape.rounding
        if not direction.any():
            return height, best
        direction = direction / direction.abs().max() * self.units

        def walk(powers: Iterable[int], patience: int) -> int | None:
            nonlocal best, height
            found = None
            for tried, power in enumerate(powers):
                trial = self.problem.allowed(point + 4.0**power * direction)
                if (there := self._height(trial)) < height - rounding:
                    best, height, found = trial, there, power
                elif found is not None or (power >= 0 and (there > height + rounding or tried >= patience)):
                    break
            return found

        # Where the noise is tiny beside the distance to the goal, the first steps are lost in rounding.
        power = walk(range(MAX_LEAPS + 1), MAX_LEAPS // 2 if retreats else BLIND_LEAPS)
        if power == MAX_LEAPS:
            raise InputError("The cost falls without end as the moves grow. Give max_move, or a larger effort.")
        if power is None:
            walk(range(-1, -retreats - 1, -1), 0)
        return height, best

    def _basis(self, point: Tensor, curvature: Tensor | None, gain: float, is_diagonal: bool) -> Tensor:
        """Columns along which the objective, as a share of `gain`, has a curvature of about 1."""
        units = self.units.repeat(len(point))
        reach = float((point / self.units).norm()) or 1.0
        if curvature is None or is_diagonal:
            return units * reach / math.sqrt(2)
        # A limit bends the path of the search. Its multiplier is about the gain over the room that it leaves.
        if self._has_met_limit and self._surprise_curvature is not None:
            curvature = curvature + self._surprise_curvature * gain / max(self.landscape.limit - 1, 0.05) / 2
        # Where all samples agree on the curvature, the cost is quadratic, and Newton's step can be of any length.
        is_quadratic = _asymmetry(curvature) < 1e-8 * float(curvature.abs().max())
        longest = reach * (1e10 if is_quadratic else 1e3)
        if self.problem.max_move is not None:
            longest = min(longest, float((self.problem.max_move / self.units).max()) * math.sqrt(len(point)))
        least = max(float((self._slopes(point) * self.units).norm()) / longest, 1e-12 * gain / reach**2)
        # The components of a move may differ in units. Its steps do not, so a late effect earns no larger move.
        strength = curvature.diagonal().abs().view_as(point).amax(0)
        stretch = torch.where(strength > 0, strength + least, strength.max() + least).rsqrt().repeat(len(point))
        balanced = stretch[:, None] * curvature * stretch
        values, vectors = torch.linalg.eigh((balanced + balanced.T) / 2)
        floors = (least * stretch.square() @ vectors.square()).clamp_min(max(_asymmetry(balanced), 1e-13))
        basis: Tensor = (units * stretch)[:, None] * vectors * (gain / values.abs().maximum(floors)).sqrt()
        return basis

    def _descend(self, start: Tensor, curvature: Tensor | None, patience: float) -> tuple[Tensor, bool]:
        from scipy.optimize import Bounds, minimize  # torch's L-BFGS takes no limits

        landscape, limit = self.landscape, self.problem.max_move
        first, slope = landscape.measure(start, with_graph=not self.is_rough), self._slopes(start)
        gain = max(abs(float(first[0])), landscape.rounding) or float((slope * self.units).norm()) or 1.0
        is_dense = self.count <= MAX_DENSE or isinstance(limit, float) or len(first) > 1
        has_bounds = isinstance(limit, Tensor) and not is_dense
        best, height = start, self._height(start)
        basis = self._basis(start, curvature, gain, has_bounds)
        basis = torch.diag(basis) if basis.ndim == 1 and is_dense else basis

        def at(offset: np.ndarray) -> Tensor:
            given = torch.tensor(offset).to(start)
            return start + (basis * given if basis.ndim == 1 else basis @ given).view_as(start)

        def pulled(slopes: Tensor) -> np.ndarray:
            return (slopes.flatten(-2) * basis if basis.ndim == 1 else slopes.flatten(-2) @ basis).numpy(force=True)

        def measured(offset: np.ndarray) -> np.ndarray:
            nonlocal best, height
            moves = at(offset)
            found = landscape.measure(moves, with_graph=not self.is_rough)
            if (self._room(moves) >= -SLACK).all() and (there := self._height(moves)) <= height + landscape.rounding:
                best, height = (moves, there) if there < math.inf else (best, height)
            return torch.cat([found[:1] / gain, -found[1:]]).nan_to_num(0.0, REFUSED, -REFUSED).numpy(force=True)

        tolerance, steps = ROUGH_STOPS if self.is_rough else SURPRISE_STOPS if len(first) > 1 else STOPS
        steps = max(round(patience * steps), FEWEST_ITERATIONS)
        options: dict[str, Any] = {"method": "L-BFGS-B", "options": {"ftol": tolerance, "maxiter": steps, "maxcor": 50}}
        if is_dense:
            limits = [
                (lambda z: self._room(at(z)).numpy(force=True), lambda z: pulled(self._room_slopes(at(z)))),
                (lambda z: measured(z)[1:], lambda z: -pulled(self._slopes(at(z), of_surprise=True))),
            ]
            used = [pair for pair, is_used in zip(limits, [limit is not None, len(first) > 1], strict=True) if is_used]
            options = {"method": "SLSQP", "options": {"ftol": tolerance, "maxiter": steps}}
            options["constraints"] = [{"type": "ineq", "fun": fun, "jac": jac} for fun, jac in used]
        elif isinstance(limit, Tensor):
            options["bounds"] = Bounds(*(((s * limit - start).flatten() / basis).numpy(force=True) for s in (-1, 1)))
        landscape.has_failed = False
        result = minimize(
            lambda z: measured(z)[0], np.zeros(self.count), jac=lambda z: pulled(self._slopes(at(z))) / gain, **options
        )
        # A line search also fails at the very bottom, where rounding or jumps hide what is left to gain.
        has_stalled = float(first[0]) - height <= max(10 * tolerance, 1e-3) * gain and not landscape.has_failed
        return self.problem.allowed(best), bool(result.success or has_stalled) and height < math.inf

    def _room(self, moves: Tensor) -> Tensor:
        """Numbers that are negative where a move exceeds its limit."""
        limit = self.problem.max_move
        if isinstance(limit, Tensor):
            shares = (moves / limit).flatten()
            return 1 - torch.cat([shares, -shares])
        return moves.new_zeros(0) if limit is None else (1 - moves.square().sum(-1) / limit**2) / 2

    def _room_slopes(self, moves: Tensor) -> Tensor:
        limit = self.problem.max_move
        if isinstance(limit, Tensor):
            slopes = torch.eye(self.count).to(moves).view(-1, *moves.shape) / limit
            return torch.cat([-slopes, slopes])
        assert limit is not None
        return -torch.eye(len(moves)).to(moves).unsqueeze(-1) * moves / limit**2


def _asymmetry(matrix: Tensor) -> float:
    """A true Hessian has none, so it measures the error."""
    return float(torch.linalg.matrix_norm(matrix - matrix.T, 2)) / 2
