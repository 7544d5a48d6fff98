"""AdamW or Muon, with a rate that warms up and then falls along a cosine."""

import math
from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.optim import AdamW
from torch.optim.lr_scheduler import LambdaLR

from torchinv.learned.guess import Blend
from torchinv.model.channel import Channel
from torchinv.model.system import System
from torchinv.training.muon import MuonAdamW

WARM_UP_SHARE = 0.03
MAX_WARM_UP = 300  # steps; a trainer that relies on early stopping plans for far more steps than it takes
MIN_MUON_ROWS = 16


@dataclass(frozen=True)
class Rates:
    lr: float
    model_lr: float  # of a known model's numbers
    weight_decay: float
    taught_share: float = 1.0  # of `lr`, for the parts that an earlier stage has trained


def usual_lr(module: nn.Module) -> float:
    return 0.1 if _model_numbers(module).issuperset(module.parameters()) else 0.02


def scheduled(module: nn.Module, rates: Rates, muon: bool, steps: float) -> tuple[AdamW, LambdaLR]:
    known = _model_numbers(module)
    untaught = _within(module, Blend) if muon or rates.taught_share != 1 else set()
    matrices = _inner_matrices(module) - untaught - known if muon else set()
    others, taught = {*module.parameters()} - known - untaught - matrices, {"lr": rates.lr * rates.taught_share}

    def group(members: set[nn.Parameter], **settings: Any) -> dict[str, Any]:
        return {"params": [p for p in module.parameters() if p in members], **settings}

    # Decay would bias the numbers of a known model, so only networks get it.
    groups = [group(others, **taught), group(known, weight_decay=0.0, lr=rates.model_lr)]
    groups += [one for one in (group(untaught), group(matrices, orthogonal=True, **taught)) if one["params"]]
    optimizer = (MuonAdamW if muon else AdamW)(groups, rates.lr, weight_decay=rates.weight_decay, foreach=muon or None)
    return optimizer, LambdaLR(optimizer, lambda step: _rate(step, steps))


def _rate(step: int, total: float) -> float:
    if not 0 < total < math.inf:  # limited by time alone
        return 1.0
    return min(1.0, (step + 1) / min(WARM_UP_SHARE * total, MAX_WARM_UP)) * (1 + math.cos(math.pi * step / total)) / 2


def _inner_matrices(module: nn.Module) -> set[nn.Parameter]:
    """A network's last layer has rows that mean different things, which one common step does not suit."""
    networks = (part for part in module.modules() if isinstance(part, nn.Sequential) and len(part))
    last = {p for network in networks for p in network[-1].parameters()}
    return {p for p in module.parameters() if p.ndim == 2 and len(p) >= MIN_MUON_ROWS} - last


def _model_numbers(module: nn.Module) -> set[nn.Parameter]:
    return _within(module, System | Channel | ParametrizationList) - _within(module, nn.Linear)


def _within(module: nn.Module, kind: Any) -> set[nn.Parameter]:
    return {p for part in module.modules() if isinstance(part, kind) for p in part.parameters()}
