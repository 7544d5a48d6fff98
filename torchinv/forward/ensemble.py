"""The ensemble Kalman filter."""

from typing import Any

from torch import Generator, Tensor

from torchinv.core.correntropy import Robustness
from torchinv.core.driver import Sampled
from torchinv.core.ensemble import Ensemble, EnsembleUpdate, SampledGain, ensemble_estimate
from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import BatchShape, batch_axes, require_batch
from torchinv.core.step import Step
from torchinv.forward.base import ForwardFilter
from torchinv.model.distributions import Distribution
from torchinv.model.system import System


def ensemble_update(
    system: System, observed: str, members: int, localisation: float | None, **options: Any
) -> EnsembleUpdate:
    """The update of the state of `system` by its "sensor" or its "action"."""
    spaces, tapers = (system.space, getattr(system, observed).space), None
    if localisation is not None:
        if system.grid is None:
            raise InputError("Localisation needs the components' positions. Build the system with grid=Grid(...).")
        tapers = system.grid.tapers(observed, (spaces[0].dim, spaces[1].dim), localisation)
    return EnsembleUpdate(spaces, members, tapers=tapers, **options).to(system.zeros())


class EnKF(Sampled, ForwardFilter):
    """The ensemble Kalman filter: each member moves by K (y - h(member) - noise).

    A call gives a `CollapseWarning` if there are signs that the members claim far too little spread.

    Args:
        sampled_gain: By default the gain uses the sensor noise's exact covariance, and the draws are centred. True
            takes the covariance from the draws, as the thesis does, which collapses a small ensemble.
            "if_possible" is True if members > 2 x the size of y, and no other option rules it out.
        deterministic: Shrink the spread by a square-root gain, with no noise drawn for the measurement.
        inflation: Multiplies the spread after each update, against the sampling error of a small ensemble.
        localisation: The distance on the system's `grid` at which a measurement stops having any effect.
        correntropy: Makes the update robust to outliers.
    """

    localisation: float | None = None

    def __init__(
        self,
        system: System,
        members: int = 50,
        *,
        sampled_gain: SampledGain = None,
        deterministic: bool = False,
        inflation: float = 1.0,
        localisation: float | None = None,
        correntropy: Robustness | None = None,
        prior: Distribution | None = None,
    ) -> None:
        super().__init__(system, prior=prior)
        self.members, self.localisation = members, localisation
        options = {"sampled_gain": sampled_gain, "deterministic": deterministic, "correntropy": correntropy}
        self.update = ensemble_update(system, "sensor", members, localisation, inflation=inflation, **options)

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> Ensemble:
        batch = batch_axes(runs)
        return Ensemble.start(self.system.draw(self.prior, (*batch, self.members), generator), self.zeros(*batch))

    def step(self, belief: Ensemble, y: Tensor, at: Step) -> Ensemble:
        return self._assimilate(belief, y, at)[0]

    def _assimilate(self, belief: Ensemble, y: Tensor, at: Step) -> tuple[Ensemble, Tensor]:
        """The next belief, and where its members were before the update."""
        require_batch(belief.log_likelihood, y)
        members = self.system.dynamics.sample(belief.members, at)
        forecast = self.system.sensor.forecast(members, at)
        shifts, log_density, strain = self.update.watched(belief.strain, members, forecast, y)
        return Ensemble(self.space.wrap(members + shifts), belief.log_likelihood + log_density, strain), members

    def mean(self, belief: Ensemble) -> Tensor:
        return self.space.mean(belief.members)

    def _summary(self, belief: Ensemble, keep_cov: bool) -> Estimate:
        return ensemble_estimate(belief.members, self.space, belief.log_likelihood, keep_cov)

    def shift(self, belief: Ensemble, offset: Tensor) -> Ensemble:
        return belief._replace(members=self.space.wrap(belief.members + offset.unsqueeze(-2)))
