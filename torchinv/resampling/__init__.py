"""Resamplers. Each is called as `resampler(positions, log_weights, generator)` and returns `Resampled`."""

from torchinv.resampling.base import Resampled, Resampler
from torchinv.resampling.kernel import Regularised
from torchinv.resampling.reweighted import Soft, StopGradient
from torchinv.resampling.standard import Multinomial, Residual, Stratified, Systematic
from torchinv.resampling.transformer import Transformer
from torchinv.resampling.transport import OptimalTransport

__all__ = [
    "Multinomial",
    "OptimalTransport",
    "Regularised",
    "Resampled",
    "Resampler",
    "Residual",
    "Soft",
    "StopGradient",
    "Stratified",
    "Systematic",
    "Transformer",
]
