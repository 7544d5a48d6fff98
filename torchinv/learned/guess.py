"""Recurrent networks that guess xhat directly, and how their guess is blended with a filter's estimate."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchinv.core.estimate import Estimate
from torchinv.core.linalg import diagonal, normal_log_prob
from torchinv.core.sequences import Timeline
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.learned.memory import Memory, Recollection
from torchinv.learned.networks import MIN_STD, as_std, mlp, quiet, squashed
from torchinv.learned.recurrence import Gru, Lstm

SPREAD_WEIGHT = 0.1  # of the likelihood that trains a guess's spread, beside its squared error
START_LOGIT = 1.4  # of the guess's share, which is then 80%
PACE = 4.0  # lets that logit move by several units in the hundred steps of a short stage


class Guessed(NamedTuple):
    memory: Recollection  # whose `hidden` is empty
    states: Tensor  # (*batch, networks, state_size)
    mean: Tensor  # (*batch, n), of the scaled offset
    variance: Tensor  # (*batch, n)


class Guess(nn.Module):
    """Several networks on the same inputs. Each learns on its own, so that their errors partly cancel in the mean."""

    def __init__(self, inputs: Memory, count: int, kind: type[Lstm] | type[Gru], memory_dim: int, width: int) -> None:
        super().__init__()
        self.inputs, features, outputs = inputs, inputs.context_dim, 2 * inputs.x.space.dim
        self.memories = nn.ModuleList(kind(features, memory_dim) for _ in range(count))
        self.heads = nn.ModuleList(mlp(features + memory_dim, outputs, width, 2) for _ in range(count))

    def init(self, batch: tuple[int, ...]) -> Guessed:
        memory = self.inputs.init(batch)
        states = memory.row.x.new_zeros(*batch, len(self.memories), self._memories[0].state_size)
        return Guessed(memory, states, memory.row.x, memory.row.x + 1)

    def forward(self, past: Guessed, x: Tensor, a: Tensor, at: Step) -> Guessed:
        memory, features = self.inputs(past.memory, x, a, at)
        return self._guessed(memory, features, self._advanced(features, past.states))

    def sweep(self, past: Guessed, x: Tensor, a: Tensor, timeline: Timeline, truncate: int | None) -> Guessed:
        """`forward` for all rows (runs, steps), of which only the recurrence needs a loop."""
        memory, features = self.inputs.sweep(past.memory, x, a, timeline, truncate)
        states, rows = past.states, []
        for k, row in enumerate(features.unbind(1), 1):
            rows.append(states := self._advanced(row, states))
            states = states.detach() if truncate and k % truncate == 0 else states
        return self._guessed(memory, features, torch.stack(rows, 1))

    def loss(self, x: Tensor, a: Tensor, timeline: Timeline, labels: Tensor, truncate: int | None) -> Tensor:
        """Each network's squared error against the scaled offsets `labels` that are not NaN."""
        features = self.inputs.sweep(self.inputs.init((len(x),)), x, a, timeline, truncate)[1]
        mean, std = self._moments(features, (memory.outputs(features, truncate) for memory in self._memories))
        given = ~labels.isnan()
        errors = mean - labels.nan_to_num()
        spread = SPREAD_WEIGHT * -normal_log_prob(errors.detach() / std, std)
        # The spread's term adds its gradient and not its value, so that validation judges the error alone.
        return ((errors.square() + spread - spread.detach()).mean(0) * given).sum() / given.sum().clamp_min(1)

    @property
    def _memories(self) -> list[Lstm | Gru]:
        return [memory for memory in self.memories if isinstance(memory, Lstm | Gru)]

    def _advanced(self, features: Tensor, states: Tensor) -> Tensor:
        pairs = zip(self.memories, states.unbind(-2), strict=True)
        return torch.stack([memory(features, state) for memory, state in pairs], -2)

    def _guessed(self, memory: Recollection, features: Tensor, states: Tensor) -> Guessed:
        means, stds = self._moments(features, self._memories[0].output(states).unbind(-2))
        mean = means.mean(0)
        return Guessed(memory, states, mean, (stds.square() + (means - mean).square()).mean(0))

    def _moments(self, features: Tensor, outputs: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Each (networks, *batch, n)."""
        pairs = zip(self.heads, outputs, strict=True)
        mean, spread = torch.stack([head(torch.cat([features, output], -1)) for head, output in pairs]).chunk(2, -1)
        return mean, as_std(spread)


class Blend(nn.Module):
    """Weighs a guess against the samples' estimate, for each component, by how sure each is and how far they differ.

    It also rescales the spread. Only running the whole filter can train it, and show how far the samples can be
    trusted: parts that fit the labels one step ahead may still drift. So it starts by leaning on the guess.
    """

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space = space
        self.gate = quiet(mlp(5, 2, 16, 1))
        self.leaning = nn.Parameter(torch.zeros(space.dim, 2))

    def forward(self, estimate: Estimate, guess: Tensor, variance: Tensor, scale: Tensor) -> Estimate:
        """`guess` and its `variance` (*batch, n) are in the units of the data, and `scale` (n,) is the offset's."""
        gap = self.space.wrap(guess - estimate.mean)
        own = diagonal(estimate.cov) + (MIN_STD * scale).square()
        signs = [(own / variance).log() / 2, (variance / scale.square()).log() / 2]
        signs += [squashed(gap.abs() * spread.rsqrt()) / 2 for spread in (own, variance)]
        signs.append(torch.zeros_like(gap) + (0 if estimate.ess is None else 3 * estimate.ess.rsqrt().unsqueeze(-1)))
        # Detached, so that the parts do not learn to steer the gate by misstating their spread.
        change, log_stretch = (self.leaning + self.gate(torch.stack(signs, -1).detach())).unbind(-1)
        estimate = mixed(estimate, gap, variance, START_LOGIT + change + PACE * self.leaning[:, 0], self.space)
        return replace(estimate, cov=estimate.cov * _outer(log_stretch.tanh().exp()))


def mixed(estimate: Estimate, gap: Tensor, variance: Tensor, logit: Tensor, space: Space) -> Estimate:
    """The moments of a mixture of `estimate` and a Gaussian `gap` away, whose share is the sigmoid of `logit`."""
    share, kept = logit.sigmoid(), (nn.functional.logsigmoid(-logit) / 2).exp()
    between = gap * kept * (nn.functional.logsigmoid(logit) / 2).exp()
    cov = estimate.cov * _outer(kept) + (share * variance).diag_embed() + _outer(between)
    return replace(estimate, mean=space.wrap(estimate.mean + share * gap), cov=cov)


def _outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)
