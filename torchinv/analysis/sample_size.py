"""How far too few particles or members have moved a fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.analysis.curvature import Peak
from torchinv.analysis.likelihood import Likelihood

FEWER = 4  # times fewer samples, with which the gradient is taken again
MIN_SAMPLES = 4
PASSES = 4


class Bias(NamedTuple):
    setting: str  # "particles" or "members"
    shift: Tensor  # of each coordinate
    error: Tensor  # the standard error of that


def bias_of(likelihood: Likelihood, peak: Peak) -> Bias | None:
    """The bias falls as one over the number of samples, so a cheap run with fewer of them shows its size."""
    module = likelihood.module
    setting = next((name for name in ("particles", "members") if isinstance(getattr(module, name, None), int)), None)
    if setting is None or peak.sampling_cov is None or (count := getattr(module, setting)) <= MIN_SAMPLES:
        return None
    setattr(module, setting, fewer := max(MIN_SAMPLES, count // FEWER))
    try:
        passes = [likelihood(peak.point) for _ in range(PASSES)]
    finally:
        setattr(module, setting, count)
    steps = [peak.curvature.inverse @ one.gradient for one in passes if one is not None]
    if len(steps) < 2:
        return None
    found, growth = torch.stack(steps), count / fewer - 1
    noise = found.var(0) / len(found) + peak.sampling_cov.diagonal()
    return Bias(setting, found.mean(0) / growth, noise.sqrt() / growth)
