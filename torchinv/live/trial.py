"""Holds a compiled or an exported step to the filter's own, on other rows than the one that was recorded."""

import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchinv.core.driver import Fields
from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.core.precision import is_widened
from torchinv.core.tensors import rehearsal
from torchinv.live import stepping
from torchinv.live.flat import Carried, Row, Stepped, context, flat_step, flatten, form, unflatten

Candidate = Callable[[list[Tensor], Row], tuple[list[Tensor], Fields, bool]]
"""From the flat belief and a row, to the next flat belief, the estimate, and whether it is in doubt."""

ROWS = 8


@torch.no_grad()
def verify(filter: Filter, candidate: Candidate, carried: Carried, row: Row, draws: bool) -> int:
    """Raises if they differ. Returns on how many rows they could be compared."""
    problems, compared = list[str](), 0
    with rehearsal(None, row["k"]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # These rows are not the user's.
        for varied in _variations(filter, row):
            with rehearsal(None, row["k"]):
                tensors, fields, in_doubt = candidate(flatten(carried), varied)
            if in_doubt:
                continue
            # The shortcuts of a sampling filter may skip draws, and would then take other ones.
            expected = (flat_step if draws else _ordinary_step)(filter, carried, varied)
            before, carried = carried, unflatten(carried, tensors)
            found = fields | stepping.summary(filter, carried.belief)
            wanted = dict(expected.fields)
            if not is_widened(carried.belief) and form(expected.carried) == form(carried):
                found |= dict(zip(form(carried), tensors, strict=True))
                wanted |= dict(zip(form(carried), flatten(expected.carried), strict=True))
            earlier = stepping.summary(filter, before.belief) | dict(zip(form(before), flatten(before), strict=True))
            pairs = [*((name, found[name]) for name in wanted), *fields.items()]
            wrong = [name for name, value in pairs if not _agree(value, wanted[name], earlier[name], filter.zeros())]
            problems, compared = problems + wrong[:1], compared + 1
    # Rounding can tip a resampler to another particle, though not time after time.
    if len(problems) > (compared // 3 if draws else 0):
        raise InputError(
            f"the recorded step gives another {problems[0]} than the filter's own. Its code may compute outside "
            "torch, rewind its generator, or keep something between steps that is not in the belief"
        )
    return compared


def _ordinary_step(filter: Filter, carried: Carried, row: Row) -> Stepped:
    *known, observed, at = context(filter, carried, {**row, "k": int(row["k"])})
    belief = filter.step(carried.belief, *known, filter._heeded(observed, at), at)
    return Stepped(Carried(belief, at.u), stepping.summary(filter, belief), torch.tensor(False))


def _variations(filter: Filter, row: Row) -> Iterator[Row]:
    """Later rows, with every number a little different, and with observations missing in whole and in part."""
    *_, observed = filter._data_dims()
    channel = getattr(filter, "_observed_channel", None) if getattr(filter, "system", None) else None
    scaled = {*filter._data_dims(), "u"} - ({observed} if channel is not None and channel.is_discrete else set())
    t = row.get("t")
    for index in range(ROWS):
        varied = {name: value * (1 + 1e-3 * index) if name in scaled else value for name, value in row.items()}
        varied["k"] = row["k"] + index
        if t is not None:
            varied["dt"] = row["dt"] * (1 - index / 16)
            varied["t"] = t = t + varied["dt"] * bool(index)
        if index in (2, 5):
            varied[observed] = varied[observed].clone()
            varied[observed][: None if index == 2 else 1] = torch.nan
        yield varied


def _agree(found: Tensor, expected: Tensor, earlier: Tensor, like: Tensor) -> bool:
    """To a third of the digits, beside the largest number that the result was made from."""
    if not expected.is_floating_point():
        return torch.equal(found.to(expected), expected)
    digits = torch.finfo(like.dtype).eps ** (1 / 3)
    size = max(float(one.nan_to_num(0, 0, 0).abs().max()) for one in (expected, earlier))
    return torch.allclose(found.to(expected), expected, 0, digits * (size + digits**2), equal_nan=True)
