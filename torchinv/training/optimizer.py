"""AdamW, with a rate that warms up and then falls along a cosine."""

import math
from typing import Any

from torch import nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.optim import AdamW
from torch.optim.lr_scheduler import LambdaLR

from torchinv.model.channel import Channel
from torchinv.model.system import System

WARM_UP_SHARE = 0.03
MAX_WARM_UP = 300  # steps; a trainer that relies on early stopping plans for far more steps than it takes


def usual_lr(module: nn.Module) -> float:
    return 0.1 if _model_numbers(module).issuperset(module.parameters()) else 0.02


def scheduled_adamw(
    module: nn.Module, lr: float, model_lr: float, weight_decay: float, steps: float
) -> tuple[AdamW, LambdaLR]:
    # Decay would bias the numbers of a known model, so only networks get it.
    known = _model_numbers(module)
    groups: list[dict[str, Any]] = [
        {"params": [p for p in module.parameters() if p not in known]},
        {"params": [p for p in module.parameters() if p in known], "weight_decay": 0.0, "lr": model_lr},
    ]
    optimizer = AdamW(groups, lr, weight_decay=weight_decay)
    return optimizer, LambdaLR(optimizer, lambda step: _rate(step, steps))


def _rate(step: int, total: float) -> float:
    if not 0 < total < math.inf:  # limited by time alone
        return 1.0
    return min(1.0, (step + 1) / min(WARM_UP_SHARE * total, MAX_WARM_UP)) * (1 + math.cos(math.pi * step / total)) / 2


def _model_numbers(module: nn.Module) -> set[nn.Parameter]:
    def within(kind: Any) -> set[nn.Parameter]:
        return {p for part in module.modules() if isinstance(part, kind) for p in part.parameters()}

    return within(System | Channel | ParametrizationList) - within(nn.Linear)
