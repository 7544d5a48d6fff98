"""Gradient checkpointing.

torch.utils.checkpoint will not do. Its usual form works through saved-tensor hooks, which the `torch.func.vjp` of
our Jacobians refuses. Its reentrant form supports neither `torch.autograd.grad` nor DDP.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.tensors import Tree, leaves, stream, tree_map, with_leaves


def recomputed(function: Callable[[Tree], Any], start: Tree, generator: Generator | None) -> Any:
    """`function(start)`, whose graph is dropped, and built again from the same draws when the backward pass needs it.

    `start` and the result are trees of tensors. Gradients also reach whatever else the function reads.
    """
    inputs = leaves(start)
    source = stream(generator, inputs[0].device)
    state = source.get_state()

    def run() -> tuple[list[Tensor], Any]:
        copies = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in inputs]
        return copies, function(with_leaves(start, copies))

    copies, result = run()
    outputs = leaves(result)
    tracked = [tensor.requires_grad for tensor in outputs]
    parameters = sources(outputs, copies)

    def pull_back(upstream: tuple[Tensor | None, ...]) -> list[Tensor | None]:
        later = source.get_state()
        source.set_state(state)
        with torch.enable_grad():
            copies, again = run()
        source.set_state(later)
        ends = [end for end, gradient in zip(leaves(again), upstream, strict=True) if gradient is not None]
        gradients = [gradient for gradient in upstream if gradient is not None]
        wanted = [tensor for tensor in copies + parameters if tensor.requires_grad]
        # The graph is retained because other stretches share whatever lies between it and the parameters.
        found = iter(torch.autograd.grad(ends, wanted, gradients, retain_graph=True, allow_unused=True))
        return [next(found) if tensor.requires_grad else None for tensor in copies + parameters]

    values = tree_map(Tensor.detach, result)
    return with_leaves(values, _Attach.apply(leaves(values), tracked, pull_back, *inputs, *parameters))


def sources(outputs: list[Tensor], known: list[Tensor]) -> list[Tensor]:
    """The leaves of the graph behind `outputs`, apart from the `known` ones."""
    pending = [torch.autograd.graph.get_gradient_edge(tensor).node for tensor in outputs if tensor.requires_grad]
    nodes = dict.fromkeys(pending)
    while pending:
        for node, _ in pending.pop().next_functions:
            if node is not None and node not in nodes:
                nodes[node] = None
                pending.append(node)
    skipped = set(known)
    return [node.variable for node in nodes if hasattr(node, "variable") and node.variable not in skipped]


class _Attach(torch.autograd.Function):
    """Makes finished `values` the outputs of a node whose backward pass is `pull_back`."""

    @staticmethod
    def forward(ctx: Any, values: list[Tensor], tracked: list[bool], pull_back: Any, *_: Tensor) -> tuple[Tensor, ...]:
        ctx.pull_back = pull_back
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*(value for value, kept in zip(values, tracked, strict=True) if not kept))
        return tuple(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.pull_back(upstream)
