"""Differentiable forward and inverse Bayesian filters in PyTorch.

The inverse filters follow Himali Singh, *Inverse Stochastic Filtering for Inverse Cognition in
Counter-Adversarial Systems*, PhD thesis, IIT Delhi, 2025. Docstrings call it "the thesis".
"""

from typing import TYPE_CHECKING, Any

from torchinv import foresight, hindsight, learned, metrics, plots, resampling, systems, training  # noqa: F401
from torchinv.analysis.fitting import fit
from torchinv.analysis.identifying import identify
from torchinv.analysis.information import Information
from torchinv.analysis.planning import plan
from torchinv.analysis.steady import steady_state
from torchinv.core.correntropy import Correntropy, MixtureCorrentropy
from torchinv.core.errors import (
    AccuracyWarning,
    CollapseWarning,
    ConvergenceWarning,
    DivergenceError,
    DivergenceWarning,
    InputError,
)
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.core.step import Step
from torchinv.data.columns import Columns
from torchinv.data.logs import read_logs
from torchinv.forward.base import ForwardFilter
from torchinv.forward.dithered import DEKF
from torchinv.forward.ensemble import EnKF
from torchinv.forward.gaussian_sum import GSEKF, GSPF
from torchinv.forward.imm import IMM
from torchinv.forward.kalman import EKF, KF, SOEKF
from torchinv.forward.one_step import OneStepEKF, OneStepSOEKF
from torchinv.forward.particle import GPF, PF
from torchinv.forward.sigma_point import CKF, CQKF, QKF, UKF
from torchinv.forward.unknown_input import UnknownInputEKF, UnknownInputKF
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.gaussian_sum import InverseGSEKF, InverseGSPF
from torchinv.inverse.kalman import InverseDEKF, InverseEKF, InverseKF, InverseSOEKF
from torchinv.inverse.one_step import InverseOneStepEKF, InverseOneStepSOEKF
from torchinv.inverse.particle import InverseGPF, InversePF
from torchinv.inverse.sigma_point import InverseCKF, InverseCQKF, InverseQKF, InverseUKF
from torchinv.inverse.unknown_input import InverseUnknownInputEKF, InverseUnknownInputKF
from torchinv.learned.ensemble import DifferentiableInverseEnKF
from torchinv.learned.forward import DifferentiableEnKF, DifferentiablePF
from torchinv.learned.gru import InverseGRU
from torchinv.learned.particle import DifferentiableInversePF
from torchinv.live.exporting import export
from torchinv.live.online import Online
from torchinv.model.complex import ComplexGaussian, ComplexSystem
from torchinv.model.composite import Independent, Mixture, RandomStart
from torchinv.model.conditional import Conditional
from torchinv.model.distributions import Gaussian
from torchinv.model.grid import Grid
from torchinv.model.grouped import Grouped
from torchinv.model.learnable import learnable, learned_values
from torchinv.model.non_gaussian import Laplace, StudentT, Uniform
from torchinv.model.run_prior import RunPrior
from torchinv.model.simulation import simulate
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories
from torchinv.moved import keep_old_names
from torchinv.rkhs.dictionaries import ALD, SlidingWindow
from torchinv.rkhs.forward import RKHSEKF, RKHSUKF, RKHSEnKF
from torchinv.rkhs.inverse import InverseRKHSEKF, InverseRKHSEnKF, InverseRKHSUKF
from torchinv.training.building import publish
from torchinv.training.checkpoint import load, save

if TYPE_CHECKING:
    from torchinv.training import evaluate, predict, train

__version__ = "0.1.0"

__all__ = [
    "ALD",
    "CKF",
    "CQKF",
    "DEKF",
    "EKF",
    "GPF",
    "GSEKF",
    "GSPF",
    "IMM",
    "KF",
    "PF",
    "QKF",
    "RKHSEKF",
    "RKHSUKF",
    "SOEKF",
    "UKF",
    "AccuracyWarning",
    "CollapseWarning",
    "Columns",
    "ComplexGaussian",
    "ComplexSystem",
    "Conditional",
    "ConvergenceWarning",
    "Correntropy",
    "DifferentiableEnKF",
    "DifferentiableInverseEnKF",
    "DifferentiableInversePF",
    "DifferentiablePF",
    "DivergenceError",
    "DivergenceWarning",
    "EnKF",
    "Estimate",
    "ForwardFilter",
    "Gaussian",
    "Grid",
    "Grouped",
    "Independent",
    "Information",
    "InputError",
    "InverseCKF",
    "InverseCQKF",
    "InverseDEKF",
    "InverseEKF",
    "InverseEnKF",
    "InverseFilter",
    "InverseGPF",
    "InverseGRU",
    "InverseGSEKF",
    "InverseGSPF",
    "InverseKF",
    "InverseOneStepEKF",
    "InverseOneStepSOEKF",
    "InversePF",
    "InverseQKF",
    "InverseRKHSEKF",
    "InverseRKHSEnKF",
    "InverseRKHSUKF",
    "InverseSOEKF",
    "InverseUKF",
    "InverseUnknownInputEKF",
    "InverseUnknownInputKF",
    "Laplace",
    "Mixture",
    "MixtureCorrentropy",
    "OneStepEKF",
    "OneStepSOEKF",
    "Online",
    "RKHSEnKF",
    "RandomStart",
    "RunPrior",
    "SlidingWindow",
    "Step",
    "StudentT",
    "System",
    "Trajectories",
    "Uniform",
    "UnknownInputEKF",
    "UnknownInputKF",
    "evaluate",
    "export",
    "fit",
    "identify",
    "learnable",
    "learned",
    "learned_values",
    "load",
    "metrics",
    "plan",
    "plots",
    "predict",
    "read_logs",
    "resampling",
    "save",
    "simulate",
    "steady_state",
    "systems",
    "train",
    "training",
]

keep_old_names()
publish(__name__, globals())


def __getattr__(name: str) -> Any:
    """`train` and its like are imported on first use, since Lightning is slow to load."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(training, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
