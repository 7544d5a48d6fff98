"""Built-in systems. Build your own with `torchinv.System`."""

from torchinv.systems.bearings_only import BearingsOnly
from torchinv.systems.coordinate_estimation import CoordinateEstimation
from torchinv.systems.coordinated_turn import CoordinatedTurn
from torchinv.systems.fm_demodulator import FMDemodulator
from torchinv.systems.growth import Growth
from torchinv.systems.heat_conduction import HeatConduction
from torchinv.systems.linear3 import Linear3
from torchinv.systems.lorenz63 import Lorenz63
from torchinv.systems.lorenz96 import Lorenz96
from torchinv.systems.lorenz_taylor import LorenzTaylor
from torchinv.systems.phasor import Phasor
from torchinv.systems.pursuit import Pursuit
from torchinv.systems.reentry import Reentry
from torchinv.systems.van_der_pol import VanDerPol
from torchinv.systems.volatility import StochasticVolatility
from torchinv.systems.with_input import FMDemodulatorInput, Linear3Input

__all__ = [
    "BearingsOnly",
    "CoordinateEstimation",
    "CoordinatedTurn",
    "FMDemodulator",
    "FMDemodulatorInput",
    "Growth",
    "HeatConduction",
    "Linear3",
    "Linear3Input",
    "Lorenz63",
    "Lorenz96",
    "LorenzTaylor",
    "Phasor",
    "Pursuit",
    "Reentry",
    "StochasticVolatility",
    "VanDerPol",
]
