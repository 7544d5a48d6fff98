"""The predictions of a KF or an I-KF that runs in parallel over time: one step on all rows as one batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchinv.core.filter_base import Belief
from torchinv.core.parallel import Block, ParallelInTime
from torchinv.core.prediction import foreseen, foreseen_rows
from torchinv.core.step import Step
from torchinv.core.tensors import stack_rows, tree_map, unbind
from torchinv.model.channel import Channel


@foreseen_rows.register
def _rows(module: ParallelInTime, beliefs: Belief, known: Sequence[Tensor], block: Block) -> dict[str, Tensor]:
    timeline, rows = block.timeline, slice(block.start, block.stop)
    counted = ("k",) if timeline.t is not None else ("k", "t")  # A step has one k, from which such a t follows.
    if any(part._asks_for(*counted) for part in module.modules() if isinstance(part, Channel)):
        each = enumerate(unbind((beliefs, *known), 1), block.start)
        found = [foreseen(module, belief, data, timeline.step(row)) for row, (belief, *data) in each]
        return stack_rows(found)
    first = timeline.step(block.start)
    dt, t, u = (None if column is None else column[:, rows] for column in (timeline.dt, timeline.t, timeline.u))
    last_u = None if u is None or first.last_u is None else torch.cat([first.last_u.unsqueeze(1), u[:, :-1]], 1)
    beliefs, known, dt, t, u, last_u = tree_map(lambda part: part.flatten(0, 1), (beliefs, (*known,), dt, t, u, last_u))
    still = dt == 0 if dt is not None and any(timeline.has_still[rows]) else None
    fields = foreseen(module, beliefs, known, Step(first.k, dt, t, u, None, last_u, checked=True, still=still))
    return tree_map(lambda part: part.unflatten(0, (-1, block.steps)), fields)
