"""The log-likelihood of groups of runs, as a function of one vector of coordinates."""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.analysis.numbers import Number
from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.core.filter_base import Filter
from torchinv.core.linalg import diagonal
from torchinv.model.channel import Channel
from torchinv.model.grouped import Label
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories

ENTRIES_PER_PASS = 4_000_000  # of all beliefs in one backward pass, which then takes a few GB at most
# What a model may raise at numbers that make no sense for it, such as a negative variance.
REFUSALS = (ValueError, ArithmeticError, torch.linalg.LinAlgError)


class Group(NamedTuple):
    label: Label | None
    data: Trajectories
    places: Tensor  # where this group's coordinates stand in the whole vector


class Evaluation(NamedTuple):
    of_runs: Tensor  # (runs,), the log-likelihoods
    gradient: Tensor  # of their sum
    scores: Tensor | None = None  # (runs, coordinates), the gradient of each


class Likelihood:
    """One filter serves all groups: each evaluation first writes a group's numbers into it."""

    def __init__(
        self,
        module: Filter,
        numbers: list[Number],
        runs: Mapping[Label | None, Trajectories],
        shared: Collection[str],
        generator: Generator,
        burn_in: int = 0,
    ) -> None:
        self.module, self.numbers, self.generator, self.burn_in = module, numbers, generator, burn_in
        self.truncate: int | None = None
        like = module.zeros()
        is_shared = torch.tensor([number.name in shared for number in numbers for _ in range(number.size)])
        own = int((~is_shared).sum())
        first = torch.where(is_shared, is_shared.cumsum(0), is_shared.sum() + (~is_shared).cumsum(0)) - 1
        self.groups = [
            Group(label, data, (first + ~is_shared * own * index).to(like.device))
            for index, (label, data) in enumerate(runs.items())
        ]
        self.size = int(is_shared.sum()) + own * len(runs)
        self.is_logarithm = like.new_zeros(self.size, dtype=torch.bool)
        self.runs_behind = like.new_zeros(self.size)  # each coordinate
        for group in self.groups:
            self.is_logarithm[group.places] = torch.cat([number.is_logarithm for number in numbers])
            self.runs_behind[group.places] += len(group.data)
        self.runs = sum(len(data) for data in runs.values())
        self._noisy = _noisy_components(module)

    def __call__(self, point: Tensor) -> Evaluation | None:
        """Of all groups, each in turn. None where the model has no finite likelihood."""
        gradient, of_runs = torch.zeros_like(point), []
        for group in self.groups:
            if (part := self.of(group.data, point[group.places])) is None:
                return None
            gradient[group.places] += part.gradient
            of_runs.append(part.of_runs)
        return Evaluation(torch.cat(of_runs), gradient)

    def of(self, data: Trajectories, local: Tensor, scores: bool = False) -> Evaluation | None:
        """Of some runs of one group, at that group's coordinates."""
        self.place(local)
        try:
            noisy = _noisy_components(self.module)
            if noisy.shape != self._noisy.shape or (self._noisy & ~noisy).any():
                return None  # A filter passes over what has no variance, which would look like a perfect fit.
            with warnings.catch_warnings(action="ignore"):  # Those at the fitted numbers are given later.
                parts = [self._differentiated(chunk, scores) for chunk in self.chunks(data)]
        except REFUSALS:
            return None
        of_runs, gradient = torch.cat([part.of_runs for part in parts]), sum(part.gradient for part in parts)
        assert isinstance(gradient, Tensor)
        if not (of_runs.isfinite().all() and gradient.isfinite().all()):
            return None
        found = [part.scores for part in parts if part.scores is not None]
        return Evaluation(of_runs, gradient, torch.cat(found) if found else None)

    @torch.no_grad()
    def place(self, local: Tensor) -> None:
        for number, coordinates in zip(self.numbers, self.split(local), strict=True):
            number.parameter.copy_(number.at(coordinates))

    def split(self, local: Tensor) -> tuple[Tensor, ...]:
        return local.split([number.size for number in self.numbers])

    def run(self, data: Trajectories, **options: Any) -> Estimate:
        sequences = (data.x, data.a) if isinstance(self.module, InverseFilter) else (data.a,)
        options = {"truncate": self.truncate, "keep_cov": False, "generator": self.generator} | options
        result: Estimate = self.module(*sequences, **data.context, **options)
        return result

    def chunks(self, data: Trajectories) -> Iterator[Trajectories]:
        size = math.ceil(len(data) / math.ceil(len(data) / self.runs_per_pass(data)))
        return iter([data]) if size == len(data) else (data[at : at + size] for at in range(0, len(data), size))

    def runs_per_pass(self, data: Trajectories) -> int:
        counts = (getattr(part, name, 1) for part in self.module.modules() for name in ("particles", "members"))
        samples = math.prod(count for count in counts if isinstance(count, int))
        return max(1, ENTRIES_PER_PASS // (samples * self.module.space.dim**2 * data.x.shape[1]))

    def _counted(self, data: Trajectories) -> Tensor:
        """The log-likelihood of the rows after the burn-in, given those before."""
        if not self.burn_in:
            return self.run(data).log_likelihood
        draws = self.generator.get_state()
        first = self.run(first_rows(data, self.burn_in)).log_likelihood
        self.generator.set_state(draws)
        return self.run(data).log_likelihood - first

    @torch.enable_grad()
    def _differentiated(self, data: Trajectories, scores: bool) -> Evaluation:
        of_runs = self._counted(data)
        # The gradient is linear in these weights, so differentiating it by them gives each run's part.
        weights = torch.ones_like(of_runs, requires_grad=scores)
        parameters = [number.parameter for number in self.numbers]
        slopes = _gradient(of_runs, parameters, weights, create_graph=scores)
        gradient = torch.cat([n.unit * slope[n.free] for n, slope in zip(self.numbers, slopes, strict=True)])
        parts = [_gradient(entry, [weights], None, retain_graph=True)[0] for entry in gradient] if scores else []
        return Evaluation(of_runs.detach(), gradient.detach(), torch.stack(parts, -1) if scores else None)


def first_rows(data: Trajectories, count: int) -> Trajectories:
    rows = {name: value for name, value in vars(data).items() if isinstance(value, Tensor) and value.ndim > 1}
    cut: dict[str, Any] = {name: value[:, :count] for name, value in rows.items()}
    return replace(data, **cut, lengths=None if data.lengths is None else data.lengths.clamp_max(count))


@torch.no_grad()
def _noisy_components(module: Filter) -> Tensor:
    """Which components of the model's noises have a positive variance."""
    variances = [module.zeros(0)]
    for system in (part for part in module.modules() if isinstance(part, System)):
        for channel in (part for part in system.children() if isinstance(part, Channel)):
            if any(parameter.requires_grad for parameter in channel.noise.parameters()) and not channel.is_conditional:
                with suppress(InputError):  # a noise without a variance
                    variances.append(diagonal(channel.noise_cov(*system.probe())).flatten())
    return torch.cat(variances) > 0


def _gradient(output: Tensor, inputs: list[Any], weights: Tensor | None, **options: bool) -> list[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(one) for one in inputs]
    return list(torch.autograd.grad(output, inputs, weights, materialize_grads=True, **options))
