"""Recurrent layers that take one step for a batch of any shape, or whole sequences in one fused pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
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
        was_training = self.layer.training
        try:
            return _in_pieces(self.layer.train(torch.is_grad_enabled()), self._lifted(inputs), None, truncate)
        finally:
            self.layer.train(was_training)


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
        from_inputs, from_state, input_bias, state_bias = self.layer.all_weights[0]
        driven, carried = linear(self._lifted(inputs), from_inputs, input_bias), linear(state, from_state, state_bias)
        gated = 2 * self.size
        recall, keep = (driven[..., :gated] + carried[..., :gated]).sigmoid().chunk(2, -1)
        proposed = _tanh(driven[..., gated:] + recall * carried[..., gated:])
        return proposed + keep * (state - proposed)


class _Weightless(nn.GRU):
    """Runs on another module's weights, and so draws none."""

    def reset_parameters(self) -> None:
        pass


def over_rows(cell: nn.GRUCell, inputs: Tensor, state: Tensor, truncate: int | None) -> Tensor:
    """The states (runs, steps, size) that `cell` goes through from `state`, in one fused pass."""
    layer = _Weightless(cell.input_size, cell.hidden_size, batch_first=True).train(torch.is_grad_enabled())
    weights = {f"{name}_l0": getattr(cell, name) for name in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")}
    return _in_pieces(lambda *given: functional_call(layer, weights, given), inputs, state.unsqueeze(0), truncate)


def _in_pieces(layer: Callable[..., Any], inputs: Tensor, state: Any, truncate: int | None) -> Tensor:
    """cuDNN has a backward pass only in training mode. Without dropout, the mode changes nothing else."""
    pieces = []
    for piece in inputs.split(truncate or inputs.shape[1], 1):
        outputs, state = layer(piece, tree_map(Tensor.detach, state))
        pieces.append(outputs)
    return torch.cat(pieces, 1)


def _tanh(value: Tensor) -> Tensor:
    """Several times as fast as torch's on a CPU."""
    return 2 * (2 * value).sigmoid() - 1
