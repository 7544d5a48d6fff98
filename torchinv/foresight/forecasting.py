"""`forecast`: filter the history, and then go on over rows whose observations are yet to come."""

from dataclasses import replace

import torch
from torch import Tensor

from torchinv.core.driver import Options
from torchinv.core.entry import without_autocast
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Belief, Filter
from torchinv.core.prediction import Future, forecasted, lost_predictions
from torchinv.core.sequences import Timeline
from torchinv.core.step import Step
from torchinv.core.tensors import rehearsal, select, stack_rows, take
from torchinv.foresight.ahead import Ahead
from torchinv.foresight.forward import is_spoiled
from torchinv.foresight.futures import Blind, Carried, Copies, Paths
from torchinv.foresight.predicting import blind
from torchinv.forward.base import ForwardFilter
from torchinv.learned.base import LearnedFilter
from torchinv.learned.corrected import SystemPart
from torchinv.learned.gru import InverseGRU
from torchinv.learned.sampling import SamplingFilter

NOT_FORECAST = ("log_likelihood", "rejected")


@forecasted.register
@without_autocast
def _forecast(
    module: Filter, sequences: list[Tensor], timeline: Timeline, future: Future, options: Options
) -> Estimate:
    ahead = Ahead(module, timeline, future)
    belief, past = module._filtered(sequences, timeline, replace(options, keep_particles=False))
    turns = list(ahead.turns(options.generator))
    way = _way(module, belief, turns[0].at)(module, options)
    state, rows = way.start(belief, ahead.steps), []
    for turn in turns:
        stepped, fields = way.step(state, turn)
        state = stepped if turn.active.all() else select(turn.active, stepped, state)
        dropped = (*NOT_FORECAST, *["cov"] * (not options.keep_cov))
        rows.append({name: value for name, value in fields.items() if name not in dropped})
    # Each run's own turns, which follow one another.
    own = torch.stack([turn.active for turn in turns], 1).nonzero()[:, 1].view(-1, ahead.steps)
    fields = take(stack_rows(rows), own)
    result = Estimate(fields.pop("mean"), fields.pop("cov", None), past.log_likelihood, **fields)
    was_sound = timeline.last(past._numbers_are_finite).unsqueeze(-1)  # The others have been reported.
    module._report_divergence(was_sound & (~result.finite | lost_predictions(result)), ", in its forecast")
    return _never_narrowed(module, result) if isinstance(module, LearnedFilter) and not module.training else result


def _never_narrowed(module: LearnedFilter, result: Estimate) -> Estimate:
    """Takes back a calibration below one. It suits a belief that has seen its observation, as no future row has."""
    widening = module.stretch.reciprocal().clamp_min(1)
    if result.cov is not None:
        result = replace(result, cov=result.cov * widening.outer(widening))
    if result.particles is not None:
        offsets = module.space.wrap(result.particles - result.mean.unsqueeze(-2))
        result = replace(result, particles=module.space.wrap(result.particles + (widening - 1) * offsets))
    return result


def _way(module: Filter, belief: Belief, at: Step) -> type[Blind]:
    if isinstance(module, SamplingFilter):
        has_no_memory = all(isinstance(part, SystemPart) for part in (module.proposal, module.observation))
        return Blind if module.memory.actions == "none" or (has_no_memory and module.guess is None) else Paths
    if isinstance(module, ForwardFilter):
        return Copies if module.closed_loop else Carried if _needs_measurements(module, belief, at) else Blind
    return Copies if isinstance(module, InverseGRU) else Blind


@torch.no_grad()
def _needs_measurements(module: ForwardFilter, belief: Belief, at: Step) -> bool:
    """Whether it is a user's own filter, whose step makes no provision for NaN."""
    if type(module).step.__module__.startswith("torchinv."):
        return False
    with rehearsal(at.generator, module.zeros()):
        return is_spoiled(module.estimate(belief), module.estimate(blind(module, belief, [], at)))
