"""Built-in systems. Build your own with `torchinv.System`."""

from torchinv.systems.growth import Growth
from torchinv.systems.linear3 import Linear3
from torchinv.systems.van_der_pol import VanDerPol

__all__ = ["Growth", "Linear3", "VanDerPol"]
