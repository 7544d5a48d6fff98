"""What a known model says of its data: which observations are possible, and which missing inputs it can do without."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import torch
from torch import Generator, Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter import InverseFilter
from torchinv.core.filter_base import Filter
from torchinv.core.intake import Gaps, Intake
from torchinv.core.step import Step, changed
from torchinv.core.tensors import per_sample
from torchinv.model.channel import Channel
from torchinv.model.equation import situated
from torchinv.model.system import System

# Learned filters, RKHS filters and a user's own read u themselves, and not only through the system.
KNOWN_MODEL_FILTERS = ("torchinv.forward.", "torchinv.inverse.")
ROWS_AT_ONCE = 2048
FAR = 1000.0  # times the probe's states, for a function that looks at u only in some region

Effect = Callable[[Tensor, Step], list[Tensor]]


class Screening(Intake):
    """The part of a filter that asks its system about the data."""

    system: System

    @property
    def _observed_channel(self) -> Channel:
        return self.system.action if isinstance(self, InverseFilter) else self.system.sensor

    def _require_supported(self, name: str, observation: Tensor) -> None:
        if self.system is not None and not type(self).__module__.startswith("torchinv.learned."):
            self._observed_channel.require_supported(name, observation)

    @torch.no_grad()
    def _needed_inputs(self, gaps: Gaps) -> Tensor:
        filters = [type(part).__module__ for part in self.modules() if isinstance(part, Filter)]
        if not all(name.startswith(KNOWN_MODEL_FILTERS) for name in filters):
            return gaps.missing
        needed = torch.zeros_like(gaps.missing)
        for system, channel, only_value in self._readers():
            is_observed = channel is self._observed_channel and not only_value
            rows = ~gaps.observation.isnan().all(-1) if is_observed else gaps.missing.any(-1)
            for batch in _batches(rows.nonzero()[:, 0], gaps.k, channel._asks_for("k")):
                output = gaps.observation[batch].double() if is_observed else None
                effect = partial(_value, channel) if only_value else partial(_effects, channel, output)
                needed[batch] |= _matter(effect, *_situation(system, gaps, batch), gaps.missing[batch])
        return needed

    def _readers(self) -> Iterator[tuple[System, Channel, bool]]:
        """The channels through which u can reach the result, and for each whether only its function's value can."""
        for system in (part for part in self.modules() if isinstance(part, System)):
            channels = [(system.dynamics, False), (system.sensor, False)]
            channels += [(system.action, False)] if system is self.system and isinstance(self, InverseFilter) else []
            channels += [(system.action, True)] if system.closed_loop else []
            yield from ((system, channel, only_value) for channel, only_value in channels if channel.uses_input)


def _batches(rows: Tensor, k: Tensor, by_step: bool) -> Iterator[Tensor]:
    for group in (rows[k[rows] == step] for step in k[rows].unique()) if by_step else [rows]:
        yield from group.split(ROWS_AT_ONCE) if len(group) else ()


def _situation(system: System, gaps: Gaps, rows: Tensor) -> tuple[Tensor, Step]:
    """The probe's states (rows, samples, n) in float64, at the steps of these rows."""
    x, probe = system.probe()
    x, k = x[0].double().expand(len(rows), -1, -1), gaps.k[rows]
    dt, t = None if gaps.dt is None else gaps.dt[rows], k.double() * system.dt if gaps.t is None else gaps.t[rows]
    at = Step(int(k[0]), dt, t, gaps.u[rows].double(), command=None if probe.command is None else probe.command[0])
    return x, situated(at, cov=torch.diag_embed(torch.ones_like(x[:, 0])))


def _matter(effect: Effect, x: Tensor, at: Step, missing: Tensor) -> Tensor:
    """(rows, input_dim): whether another stand-in for a `missing` input has another effect.

    NaN itself would not tell: a comparison swallows it, and a matrix spreads it from a column of zeros.
    """
    assert at.u is not None
    matters, is_tried = torch.zeros_like(missing), ~missing.any(0)
    for states in (x, FAR * x):
        for column in missing.any(0).nonzero()[:, 0].tolist():
            usual, found = at.u[:, column], []
            for value in (usual, 2 * usual + 1, usual / 2, 0 * usual, -usual - 1):
                u = at.u.clone()
                u[:, column] = torch.where(missing[:, column], value, usual)
                with suppress(InputError):  # such as a negative variance
                    parts = effect(states, changed(at, u=u, last_u=u, generator=Generator(x.device)))
                    found.append(torch.cat([part.reshape(len(x), -1) for part in parts], -1))
            for other in found[1:]:
                matters[:, column] |= ~other.isclose(found[0], 0, 0, equal_nan=True).all(-1)
                is_tried[column] = True
    return missing & (matters | ~is_tried)


def _value(channel: Channel, x: Tensor, at: Step) -> list[Tensor]:
    return [channel._evaluate(x, channel._seen(at))]


def _effects(channel: Channel, output: Tensor | None, x: Tensor, at: Step) -> list[Tensor]:
    """All that a filter can take from `channel`: for the components that `output` has, or without one, for all."""
    parts = [channel.sample(x, at)] if output is None else []
    output = parts[0] if output is None else per_sample(output, x)
    if channel.is_conditional:
        return [*parts, channel.log_prob(output, x, at)]
    observed = ~output.isnan()
    parts.append(torch.where(observed, channel.expected(x, at), 0.0))
    if not channel.is_plain:
        return parts
    try:
        cov = channel.noise_cov(x, at).expand(*x.shape[:-1], -1, -1)
    except InputError:  # The noise has no variance, or its density will refuse this input as well.
        return [*parts, channel.log_prob(output, x, at)]
    return [*parts, torch.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), cov, 0.0)]
