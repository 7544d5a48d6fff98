"""Runs a linear filter over many rows at once where that is faster, and row by row where it cannot be trusted."""

from abc import abstractmethod
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchinv.core.driver import Options, Row, sweep
from torchinv.core.entry import without_autocast
from torchinv.core.estimate import Estimate
from torchinv.core.factor import dense
from torchinv.core.filter_base import Belief, Filter
from torchinv.core.precision import RESULTS, is_widened, rebuilt
from torchinv.core.prediction import PREDICTED, foreseen_rows, step_shares
from torchinv.core.sequences import Timeline
from torchinv.core.shortcuts import is_plain, is_shared, is_unwrapped, surely
from torchinv.core.tensors import select, take, tree_map

MIN_ROWS = 16  # Fewer are faster in the loop.
# The scan does more arithmetic than the loop, and pays while a row has less than this. See `_work`.
MAX_ROW_WORK = 24_000
BLOCK_WORK = 2**21  # Rows are taken in blocks that suit the cache, so that time and memory grow linearly.
FIRST_WAIT = 8  # rows in the loop after the scan has failed, and four times as many each time that it fails again
RETRY_ROWS = 2048
STEPWISE = (*PREDICTED, "step_log_likelihood")


class Block(NamedTuple):
    """The rows from `start` up to `stop`."""

    timeline: Timeline
    start: int
    stop: int

    @property
    def steps(self) -> int:
        return self.stop - self.start


class _Results:
    """Joins the estimates of the blocks."""

    def __init__(self, steps: int, options: Options) -> None:
        self.steps, self.is_cut, self.is_whole = steps, options.truncate == 1, False
        self.pieces: list[list[Tensor]] = []
        self.log_likelihoods: list[Tensor] = []
        self.stepwise: list[dict[str, Tensor]] = []

    def add(self, piece: Estimate, block: Block) -> None:
        parts = [part for part in (piece.mean, piece.cov) if part is not None]
        self.log_likelihoods.append(piece.log_likelihood)
        self.stepwise.append({name: rows for name in STEPWISE if (rows := getattr(piece, name)) is not None})
        # Writing in place halves the memory, but a backward pass would then copy the whole for every block.
        if not self.pieces and all(map(is_plain, parts)):
            self.pieces, self.is_whole = [[p.new_empty(len(p), self.steps, *p.shape[2:]) for p in parts]], True
        if self.is_whole:
            for whole, part in zip(self.pieces[0], parts, strict=True):
                whole[:, block.start : block.stop] = part
        else:
            self.pieces.append(parts)

    def joined(self) -> Estimate:
        columns = zip(*self.pieces, strict=True)
        mean, *cov = self.pieces[0] if self.is_whole else (torch.cat(column, 1).contiguous() for column in columns)
        *earlier, log_likelihood = self.log_likelihoods
        if self.is_cut:  # Each block has the gradient of its own rows.
            log_likelihood = sum((part - part.detach() for part in earlier), log_likelihood)
        stepwise = tree_map(lambda *column: torch.cat(column, 1), *self.stepwise)
        return Estimate(mean, cov[0] if cov else None, log_likelihood, **stepwise)


class ParallelInTime(Filter):
    """A filter that can find the beliefs of a whole block of rows in one go."""

    @abstractmethod
    def _can_scan(self, block: Block) -> bool: ...

    @abstractmethod
    def _differs_by_run(self, block: Block) -> bool:
        """Whether the model may give each run a covariance of its own."""

    @abstractmethod
    def _scanned(self, belief: Belief, sequences: list[Tensor], block: Block, cut: bool) -> tuple[Belief, int]:
        """The beliefs at all rows of the block, with the batch (runs, steps), and how many rows can be trusted.

        `belief` is in float64, apart from its log-likelihood. `cut` stands for `truncate=1`.
        """

    @without_autocast
    def _sweep(
        self, belief: Belief, sequences: list[Tensor], timeline: Timeline, options: Options
    ) -> tuple[Belief, Estimate]:
        steps, most = timeline.shape[1], self._block_rows(belief, sequences, timeline, options)
        if not most:
            return super()._sweep(belief, sequences, timeline, options)
        filled = [*sequences[:-1], _filled(sequences[-1], timeline)]
        results = _Results(steps, options)
        row, size, wait = 0, most, FIRST_WAIT
        is_stuck = is_widened(belief) and timeline.after.k == 0  # by a wide prior
        while row < steps:
            if is_stuck or steps - row < MIN_ROWS:
                block = Block(timeline, row, min(row + wait, steps))
                belief, piece = sweep(self, belief, _rows(sequences, block, options), options, self._compiled_advance)
                is_stuck, wait = False, 4 * wait
            else:
                # In equal parts, so that no short one is left over.
                block = Block(timeline, row, row + (steps - row) // -((row - steps) // size))
                done, found = self._leap(belief, filled, block, options)
                is_stuck, block = done < block.steps, block._replace(stop=row + done)
                size = min(most, max(4 * done, RETRY_ROWS))
                if found is None:
                    continue
                belief, piece = found
                wait = FIRST_WAIT if done >= MIN_ROWS**2 else wait
            results.add(piece, block)
            row = block.stop
        return belief, results.joined()

    def _block_rows(self, belief: Belief, sequences: list[Tensor], timeline: Timeline, options: Options) -> int:
        """The most rows to take at once, or 0 if the loop is the better choice."""
        (runs, steps), whole = timeline.shape, Block(timeline, 0, timeline.shape[1])
        needs_loop = torch.is_grad_enabled() and (options.recompute is not None or (options.truncate or 1) > 1)
        if steps < MIN_ROWS or needs_loop or options.keep_particles or is_compiling():
            return 0
        given = (part for part in (timeline.u, timeline.dt) if part is not None)
        if not is_unwrapped(*chain(sequences, given, self.parameters(), self.buffers())) or not self._can_scan(whole):
            return 0
        missing = _filled(sequences[-1], timeline).isnan()
        differs = runs > 1 and (
            not surely(missing == missing[:1])
            or self._differs_by_run(whole)
            or not is_shared(self.estimate(belief).cov)
        )
        work = _work(runs, runs if differs else 1, max(self.space.dim, missing.shape[-1]))
        return max(BLOCK_WORK // work, 2 * MIN_ROWS) if work <= MAX_ROW_WORK else 0

    def _leap(
        self, belief: Belief, sequences: list[Tensor], block: Block, options: Options
    ) -> tuple[int, tuple[Belief, Estimate] | None]:
        """How many of the block's rows the scan has taken, and if any, the last belief and the estimates."""
        start = rebuilt(belief, lambda name, part: part if name in RESULTS else dense(part).double())
        while True:
            rows = [sequence[:, block.start : block.stop] for sequence in sequences]
            beliefs, trusted = self._scanned(start, rows, block, options.truncate == 1)
            if trusted == block.steps:
                break
            if trusted < MIN_ROWS:
                return 0, None
            block = block._replace(stop=block.start + trusted)  # Again, since the later rows could spoil gradients.
        estimate, last, timeline = self.estimate(beliefs), tree_map(lambda part: part[:, -1], beliefs), block.timeline
        mean, cov = estimate.mean, estimate.cov if options.keep_cov else None
        if timeline.lengths is not None and timeline.active is not None and not surely(timeline.lengths >= block.stop):
            ends = (timeline.lengths - block.start - 1).unsqueeze(-1)
            last = tree_map(lambda part: part[:, 0], take(beliefs, ends.clamp(0, block.steps - 1)))
            last = select(ends[:, 0] >= 0, last, start)
            final = self.estimate(tree_map(Tensor.detach, last) if options.truncate == 1 else last)
            held = final.mean.unsqueeze(1), final.cov.unsqueeze(1)
            mean, cov = select(timeline.active[:, block.start : block.stop], (mean, cov), held)
        estimate = Estimate(
            mean, cov, last.log_likelihood.clone(), **self._stepwise(start, beliefs, rows, block, options)
        )
        return trusted, (tree_map(Tensor.detach, last) if options.truncate == 1 else last, estimate)

    def _stepwise(
        self, start: Belief, beliefs: Belief, rows: list[Tensor], block: Block, options: Options
    ) -> dict[str, Tensor]:
        """Those of the fields `STEPWISE` that are asked for."""
        fields: dict[str, Tensor] = {}
        if options.keeps_steps:
            first_k = block.timeline.after.k + block.start + 1
            # In a scan, the sum keeps every row's gradient even where `truncate` cuts the beliefs.
            fields["step_log_likelihood"] = step_shares(start.log_likelihood, beliefs.log_likelihood, first_k, None)
        if options.keep_prediction:
            before = tree_map(lambda first, rest: torch.cat([first.unsqueeze(1), rest[:, :-1]], 1), start, beliefs)
            before = tree_map(Tensor.detach, before) if options.truncate == 1 else before
            fields |= foreseen_rows(self, before, rows[:-1], block)
        return fields


def is_unchanged(module: Any, *kinds: type) -> bool:
    """Whether `module` is of one of these `kinds`, or of a subclass that leaves its recursion as it is."""
    kind = next((kind for kind in kinds if isinstance(module, kind)), None)
    if kind is None:
        return False
    added = [vars(module), *(vars(own) for own in type(module).__mro__ if own not in kind.__mro__)]
    methods = {name for names in added for name in names if callable(getattr(kind, name, None))}
    return all(name.startswith("__") or name in ("init", "forward", "extra_repr") for name in methods)


def accumulated(start: Tensor, rows: Tensor) -> Tensor:
    """The log-likelihood so far, in the dtype of its `start`, from that of each row."""
    return (start.unsqueeze(1) + rows.cumsum(1)).to(start.dtype)


def _work(runs: int, covariances: int, dim: int) -> int:
    """A measure of the scan's time for one row, fitted to timings."""
    return runs * (dim + 1) + covariances * (3 * dim**2 + dim**3 // 4 + 2)


def _filled(observations: Tensor, timeline: Timeline) -> Tensor:
    """With zeros in the padding wherever another run is observed, so that ragged runs can share their covariances."""
    if timeline.active is None:
        return observations
    return torch.where(~timeline.active.unsqueeze(-1) & ~observations.isnan().all(0), 0.0, observations)


def _rows(sequences: list[Tensor], block: Block, options: Options) -> list[Row]:
    timeline, active = block.timeline, block.timeline.active
    columns = [sequence[:, block.start : block.stop].transpose(0, 1).contiguous().unbind() for sequence in sequences]
    return [
        Row(timeline.step(row, options.generator), data, None if active is None else active[:, row])
        for row, data in enumerate(zip(*columns, strict=True), block.start)
    ]
