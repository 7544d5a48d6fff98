"""Differentiable forward and inverse Bayesian filters in PyTorch.

The inverse filters follow Himali Singh, *Inverse Stochastic Filtering for Inverse Cognition in
Counter-Adversarial Systems*, PhD thesis, IIT Delhi, 2025. Docstrings call it "the thesis".
"""

from torchinv import learned, metrics, resampling, systems
from torchinv.core.errors import ConvergenceWarning, DivergenceError, DivergenceWarning, InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter
from torchinv.core.step import Step
from torchinv.data.columns import Columns
from torchinv.data.logs import read_logs
from torchinv.forward.base import ForwardFilter
from torchinv.forward.ensemble import EnKF
from torchinv.forward.kalman import EKF, KF
from torchinv.forward.particle import PF
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.kalman import InverseEKF, InverseKF
from torchinv.inverse.particle import InversePF
from torchinv.learned.ensemble import DifferentiableInverseEnKF
from torchinv.learned.particle import DifferentiableInversePF
from torchinv.systems.distributions import Gaussian, Laplace, Mixture, StudentT, Uniform
from torchinv.systems.simulation import simulate
from torchinv.systems.system import System
from torchinv.systems.trajectories import Trajectories
from torchinv.training.checkpoint import load

__all__ = [
    "EKF",
    "KF",
    "PF",
    "Columns",
    "ConvergenceWarning",
    "DifferentiableInverseEnKF",
    "DifferentiableInversePF",
    "DivergenceError",
    "DivergenceWarning",
    "EnKF",
    "Estimate",
    "ForwardFilter",
    "Gaussian",
    "InputError",
    "InverseEKF",
    "InverseEnKF",
    "InverseFilter",
    "InverseKF",
    "InversePF",
    "Laplace",
    "Mixture",
    "Step",
    "StudentT",
    "System",
    "Trajectories",
    "Uniform",
    "learned",
    "load",
    "metrics",
    "read_logs",
    "resampling",
    "simulate",
    "systems",
]
