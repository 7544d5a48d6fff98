"""The differentiable forward particle and ensemble filters."""

from typing import Any

from torchinv.learned.corrected import SensorObservation
from torchinv.learned.ensemble import LearnedEnsembleFilter
from torchinv.learned.forward_base import LearnedForwardFilter
from torchinv.learned.particle import LearnedParticleFilter
from torchinv.model.system import System


class DifferentiablePF(LearnedForwardFilter, LearnedParticleFilter):
    """A particle filter that estimates x from y, and learns its model, or what a crude `system` gets wrong.

    Write `DifferentiablePF(system)`, or with no model `DifferentiablePF(state_dim=3, measurement_dim=2)`. With a
    system it starts out close to `PF(system)`. `train` fits it to labels of x, or to the likelihood of y alone. In a
    loop of your own, call `fit_scaling(data)` once first.

    Args:
        system: A known model, which may be crude. Runs must then begin at its step 0.
        state_dim, measurement_dim, input_dim: Without a system, the sizes of x, y and u.
        angles, measurement_angles: Without a system, the components of x and y that are angles in radians.
        correct_sensor: Learn a correction of the system's h and of its noise, too.
        prior: In place of the system's.
        proposal, observation: With a system, by default `learned.CorrectedProposal` and `learned.SensorObservation`.
        remember_measurements: Whether the memory sees past measurements.

    The other options, such as `resampler` and `training_particles`, are those of `DifferentiableInversePF`. With a
    system, `latent_dim` is 0 by default.
    """

    def __init__(self, system: System | None = None, particles: int = 100, **options: Any) -> None:
        super().__init__(system, particles=particles, **options)
        if isinstance(self.observation, SensorObservation):
            self.observation.system.sensor.require_density(type(self).__name__)


class DifferentiableEnKF(LearnedForwardFilter, LearnedEnsembleFilter):
    """The ensemble Kalman filter with the parts and the arguments of `DifferentiablePF`.

    It has `members` and `training_members` in place of particles, and no resampler. It suits precise sensors and
    larger states, and its gradients are exact.
    """

    def __init__(self, system: System | None = None, members: int = 100, **options: Any) -> None:
        super().__init__(system, members=members, **options)
