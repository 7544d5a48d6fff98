"""Measures runs against the scales that a learned filter kept from its training data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.filter import InverseFilter
from torchinv.core.space import Space
from torchinv.learned.base import LearnedFilter
from torchinv.model.trajectories import Trajectories

# Distances in the training's standard deviations. At most 1 / d^2 of its own rows lay beyond a distance d.
DISTANCES = (4.0, 6.0, 10.0)
ROUNDING = 1e-6
LONG_ROWS = 200  # for a forward filter, which keeps no scale of changes
FEW_ROWS = 5  # may be outliers
ENOUGH_ROWS = 20
MANY_RUNS = 10
MOVED_SHARE = 0.05
NEVER = 2.0  # as a share


class Limits(NamedTuple):
    far: tuple[float, ...]  # the share of the rows that may lie beyond each of DISTANCES
    odd: tuple[float, ...]  # the same, from what the other signals predict
    smaller: tuple[float, ...]  # how many times smaller than in training x, the observation and u may be


# The less a log holds, the further it can honestly stray: a short stretch, a long one, and many runs.
# A straight flight keeps a coordinate 50 times smaller than usual, and its setpoint 250 times.
LIMITS = (
    Limits(far=(NEVER, 0.75, 0.4), odd=(NEVER, NEVER, 0.5), smaller=(300.0, 300.0, math.inf)),
    Limits(far=(0.5, 0.25, 0.15), odd=(0.7, 0.45, 0.25), smaller=(100.0, 25.0, 600.0)),
    Limits(far=(0.15, 0.1, 0.1), odd=(0.2, 0.15, 0.1), smaller=(15.0, 15.0, 15.0)),
)
KINDS = ("constant", "far", "degrees", "small", "odd")


class Signal(NamedTuple):
    role: str  # "x", "a", "y" or "u"
    component: int
    is_change: bool = False  # from one row to the next


class Tally(NamedTuple):
    """Sums over each run's rows, (runs, signals). Those of the pieces of a run add up."""

    runs: Tensor
    rows: Tensor
    seen: Tensor  # the rows that have a value
    total: Tensor  # of the values less the training's mean
    squares: Tensor
    moved: Tensor  # the rows that differ from that mean at all
    idle: Tensor  # the rows that are exactly zero
    turned: Tensor  # the rows beyond a whole turn
    far: Tensor  # (runs, signals, distances): the rows beyond each of DISTANCES
    paired: Tensor  # the rows in which the other signals predict this one
    odd: Tensor  # (runs, signals, distances): those in which it lies so far from that prediction
    surprise: Tensor  # the sum of the logarithms of one plus that distance

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean, less the training's, and the standard deviation."""
        mean = self.total / self.seen
        return mean, (self.squares / self.seen - mean.square()).clamp_min(0).sqrt()


class Familiar:
    """What a filter's scaling tells of its training data, which every checkpoint therefore holds.

    The signals are x, its change, the action and u, in the memory's order. A forward filter has only y and u.
    """

    def __init__(self, module: LearnedFilter) -> None:
        memory, is_inverse = module.memory, isinstance(module, InverseFilter)
        self._memory, self._states = memory, memory.x.space.dim * is_inverse
        scales = {("x", False): memory.x, ("x", True): memory.change} if is_inverse else {}
        scales |= {("a" if is_inverse else "y", False): memory.action, ("u", False): memory.u}
        self.signals = [
            Signal(role, index, change) for (role, change), one in scales.items() for index in range(one.space.dim)
        ]
        self.space = Space.joined(*(one.space for one in scales.values()))
        self.mean = torch.cat([one.mean for one in scales.values()]).cpu().double()
        self.std = torch.cat([one.std for one in scales.values()]).cpu().double()
        self.is_fitted = bool(self.mean.any() or (self.std != 1).any())
        self.observed = torch.tensor([signal.role in ("a", "y") for signal in self.signals])
        self.changes = torch.tensor([signal.is_change for signal in self.signals])

        self._joint = ~self.observed | (memory.actions != "none")
        first, count = 2 * (memory.x.space.dim - self._states), int(self._joint.sum())
        root = torch.linalg.inv(memory.decorrelate.matrix.cpu().double())[first : first + count]
        self._moment = root @ root.mT
        self._residuals = [(kept, self._given_the_others(kept)) for kept in (self._joint, ~self.observed)]

        # A constant gets a std of one. Unlike a signal that really had that std, it is correlated with nothing.
        alone = torch.ones_like(self._joint)
        alone[self._joint] = (self._moment - self._moment.diag().diag()).abs().sum(1) < 100 * ROUNDING
        self.constant = (self.std == 1) & alone

        states = slice(self._states)
        paces = (self.std[states] / self.std[self.changes])[~self.constant[states]]  # rows to move by one std
        self._long_run = 5 * float(paces.median()) if len(paces) else ENOUGH_ROWS
        self._long_log = max(ENOUGH_ROWS, self._long_run) if len(paces) else LONG_ROWS

    def tally(self, data: Trajectories, skip: int = 0) -> Tally:
        """Of `posed` runs. The first `skip` rows were counted before, and only serve as the next one's past."""
        data = data.to("cpu", torch.float64)
        x, u = data.x[..., : self._states], data.x[..., :0] if data.u is None else data.u
        change = x - _delayed(x)
        change = self._memory.x.space.wrap(change) if self._states else change
        active = data.active.unsqueeze(-1)
        values = torch.cat([x, change, data.a, u], -1).masked_fill(~active, torch.nan)
        offsets = values - self.mean
        seen = offsets.isfinite()
        offsets = self.space.wrap(offsets.where(seen, 0.0)).where(seen, torch.nan)
        odd = self._oddness(offsets / self.std).masked_fill(~active, torch.nan)
        rows = Tally(
            runs=(torch.arange(values.shape[1]) == 0)[:, None].expand_as(values),
            rows=active.expand_as(values),
            seen=seen,
            total=offsets,
            squares=offsets.square(),
            moved=offsets.abs() > ROUNDING * (1 + self.mean.abs()),
            idle=values == 0,
            turned=values.abs() > 2 * math.pi,
            far=_beyond(offsets.abs() / self.std),
            paired=odd.isfinite(),
            odd=_beyond(odd),
            surprise=odd.log1p(),
        )
        return Tally(*(part[:, skip:].nansum(1).double() for part in rows))

    def strange(self, tally: Tally) -> Tensor:
        """(runs, signals, kinds): in which of KINDS each signal is unlike the training's."""
        # Short runs do not add up to a long one, since all may show the same start.
        is_long = (tally.seen >= self._long_log) & (tally.rows >= self._long_run * tally.runs)
        level = is_long * (1 + (tally.runs >= MANY_RUNS))
        far, odd, smaller = (self.mean.new_tensor(limit)[level] for limit in zip(*LIMITS, strict=True))
        is_enough, levels = tally.seen >= ENOUGH_ROWS, ~self.changes
        is_angle = torch.tensor([index in self.space.angles for index in range(self.space.dim)])
        found = {
            "constant": self.constant & levels & _exceeds(tally.moved, tally.seen, MOVED_SHARE),
            "far": ~self.constant & _exceeds(tally.far, tally.seen.unsqueeze(-1), far).any(-1),
            # Wrapping scatters degrees round the circle. Radians that were merely left unwrapped still fit.
            "degrees": is_angle
            & (level > 0)
            & (tally.turned > tally.seen / 2)
            & (tally.squares > 2 * tally.seen * self.std.square()),
            "small": is_enough & levels & ~is_angle & ~self.constant & self._is_small(tally, smaller),
            "odd": is_enough & _exceeds(tally.odd, tally.paired.unsqueeze(-1), odd).any(-1),
        }
        return torch.stack([found[kind] for kind in KINDS], -1)

    def _is_small(self, tally: Tally, limits: Tensor) -> Tensor:
        offset, std = tally.moments()
        size, usual = torch.hypot(self.mean + offset, std), torch.hypot(self.mean, self.std)
        is_input = torch.tensor([signal.role == "u" for signal in self.signals])
        of_x, of_observation, of_input = limits.unbind(-1)
        shrunk = size * torch.where(self.observed, of_observation, torch.where(is_input, of_input, of_x)) < usual
        # No unit makes a signal stand still, and a setpoint may well idle at or near zero.
        small = shrunk & (2 * tally.idle < tally.seen) & (std > 0.1 * size * is_input + ROUNDING * self.mean.abs())
        # A state that merely stays near zero keeps its jitter, whereas another unit shrinks that too.
        small[..., : self._states] &= shrunk[..., self.changes]
        return small

    def _oddness(self, scaled: Tensor) -> Tensor:
        """Each signal's distance from its linear prediction by the others, in the training's std of that error."""
        if self._memory.actions == "past":
            scaled = torch.where(self.observed, _delayed(scaled), scaled)
        odd = torch.full_like(scaled, torch.nan)
        for kept, matrix in self._residuals:  # The second serves the rows that lack some of the action.
            odd[..., kept] = odd[..., kept].where(odd[..., kept].isfinite(), (scaled[..., kept] @ matrix).abs())
        return odd

    def _given_the_others(self, kept: Tensor) -> Tensor:
        among = kept[self._joint]
        precision = torch.linalg.inv(self._moment[among][:, among])
        return precision / precision.diag().sqrt()


def _exceeds(count: Tensor, rows: Tensor, share: Tensor | float) -> Tensor:
    return (count >= FEW_ROWS) & (count >= share * rows)


def _delayed(rows: Tensor) -> Tensor:
    return torch.cat([torch.full_like(rows[:, :1], torch.nan), rows[:, :-1]], 1)


def _beyond(distances: Tensor) -> Tensor:
    return distances.unsqueeze(-1) > distances.new_tensor(DISTANCES)
