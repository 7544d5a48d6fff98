"""The parts of the learned inverse filters, for swapping in your own."""

from torchinv.learned.networks import Sizes
from torchinv.learned.observations import GaussianObservation
from torchinv.learned.proposals import GaussianProposal

__all__ = ["GaussianObservation", "GaussianProposal", "Sizes"]
