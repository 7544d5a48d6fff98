"""AdamW, with Muon's update for the networks' inner matrices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import AdamW

MOMENTUM = 0.95
# Jordan et al. (2024): five rounds of this polynomial bring a matrix's singular values near one.
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
ROUNDS = 5
ADAM_RMS = 0.2  # the typical size of an entry of Adam's update, so that both can share a learning rate


class MuonAdamW(AdamW):
    """Groups marked `orthogonal` step along their momentum with its singular values evened out.

    Recurrent networks then learn in a fraction of the steps. torch's own Muon is a second optimiser, which Lightning's
    automatic loop cannot take, and computes in bfloat16, which is slow on many CPUs.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        with torch.no_grad():
            for group in (group for group in groups if group.get("orthogonal")):
                for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
                    momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                    direction = _evened(matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - MOMENTUM), MOMENTUM))
                    matrix.mul_(1 - group["lr"] * group["weight_decay"])
                    matrix.sub_(direction, alpha=group["lr"] * ADAM_RMS * max(matrix.shape) ** 0.5)
        self.param_groups = [group for group in groups if not group.get("orthogonal")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        return loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Adam's own expects a step count in each parameter's state."""
        torch.optim.Optimizer.__setstate__(self, state)


def _evened(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _evened(matrix.mT).mT
    linear, cubic, quintic = NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(ROUNDS):
        gram = matrix @ matrix.mT
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix
