"""The parts of the learned inverse filters, and the bases of your own."""

from torchinv.learned.assumed import AssumedProposal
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
    "FlowObservation",
    "FlowProposal",
    "GaussianObservation",
    "GaussianProposal",
    "JointProposal",
    "KnownObservation",
    "Observation",
    "Proposal",
    "Samples",
    "Scene",
    "ScoreObservation",
    "SimilarityObservation",
    "Sizes",
]
