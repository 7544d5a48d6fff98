"""Recurrent layers that take one step for a batch of any shape, or whole sequences in one fused pass."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchinv.core.limits import require_dim
from torchinv.core.tensors import tree_map

LIFTED = 32  # non-linear features that a layer gets beside its inputs, since its own gates see those only linearly


class Recurrent(nn.Module, ABC):
    """Its state is one vector of length `state_size`, which begins with the output."""

    def __init__(self, kind: type[nn.LSTM] | type[nn.GRU], inputs: int, size: int, state_size: int) -> None:
        super().__init__()
        self.size, self.state_size = require_dim("memory_dim", size), state_size
        self.lift = nn.Linear(inputs, LIFTED)
        self.layer = kind(inputs + LIFTED, size, batch_first=True)

    @abstractmethod
    def forward(self, inputs: Tensor, state: Tensor) -> Tensor:
        """The next state."""

    def _lifted(self, inputs: Tensor) -> Tensor:
        return torch.cat([inputs, silu(self.lift(inputs))], -1)

    def output(self, state: Tensor) -> Tensor:
        return state[..., : self.size]

    def outputs(self, inputs: Tensor, truncate: int | None = None) -> Tensor:
        """The outputs (runs, steps, size) for sequences that start from a state of zeros."""
        state, pieces = None, []
        for piece in self._lifted(inputs).split(truncate or inputs.shape[1], 1):
            outputs, state = self.layer(piece, tree_map(Tensor.detach, state))
            pieces.append(outputs)
        return torch.cat(pieces, 1)


class Lstm(Recurrent):
    """On a CPU, its fused pass is about three times as fast as a GRU's."""

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__(nn.LSTM, inputs, size, 2 * size)

    def forward(self, inputs: Tensor, state: Tensor) -> Tensor:
        (output, cell), (from_inputs, from_output, *biases) = state.chunk(2, -1), self.layer.all_weights[0]
        weight = torch.cat([from_inputs, from_output], -1)
        gates = linear(torch.cat([self._lifted(inputs), output], -1), weight, biases[0] + biases[1])
        write, keep, _, show = gates.sigmoid().chunk(4, -1)
        cell = keep * cell + write * _tanh(gates[..., 2 * self.size : 3 * self.size])
        return torch.cat([show * _tanh(cell), cell], -1)


class Gru(Recurrent):
    def __init__(self, inputs: int, size: int) -> None:
        super().__init__(nn.GRU, inputs, size, size)

    def forward(self, inputs: Tensor, state: Tensor) -> Tensor:
        rows = self.layer(self._lifted(inputs.reshape(-1, 1, inputs.shape[-1])), state.reshape(1, -1, self.size))[0]
        return torch.reshape(rows, state.shape)


def _tanh(value: Tensor) -> Tensor:
    """Several times as fast as torch's on a CPU."""
    return 2 * (2 * value).sigmoid() - 1
