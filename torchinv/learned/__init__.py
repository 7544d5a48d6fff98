"""The parts of the learned filters, and the bases of your own."""

from torchinv.learned.assumed import AssumedProposal
from torchinv.learned.corrected import CorrectedProposal, SensorObservation
from torchinv.learned.mixture import MixtureProposal
from torchinv.learned.networks import Sizes
from torchinv.learned.observations import (
    FlowObservation,
    GaussianObservation,
    KnownObservation,
    Observation,
    ScoreObservation,
    SimilarityObservation,
)
from torchinv.learned.proposals import FlowProposal, GaussianProposal, JointProposal, Proposal
from torchinv.learned.scene import Samples, Scene

__all__ = [
    "AssumedProposal",
    "CorrectedProposal",
    "FlowObservation",
    "FlowProposal",
    "GaussianObservation",
    "GaussianProposal",
    "JointProposal",
    "KnownObservation",
    "MixtureProposal",
    "Observation",
    "Proposal",
    "Samples",
    "Scene",
    "ScoreObservation",
    "SensorObservation",
    "SimilarityObservation",
    "Sizes",
]
