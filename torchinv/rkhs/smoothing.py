"""One filtering step that also smooths the previous state, which is the E-step of online EM."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core import kalman
from torchinv.core.ensemble import Ensemble, EnsembleUpdate, Forecast, ensemble_estimate
from torchinv.core.estimate import Estimate
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import block_diagonal, identity_like, sandwich
from torchinv.core.module import Module
from torchinv.core.point_rules import Unscented
from torchinv.core.space import Space
from torchinv.core.tensors import draw_gaussian
from torchinv.core.transforms import FirstOrder, Function, Transform
from torchinv.model.distributions import Distribution
from torchinv.model.system import System

Batch = tuple[int, ...]


class Noisy(NamedTuple):
    function: Function
    noise_cov: Tensor
    raw_space: Space  # only the angles that the function itself wraps


class Smoothed(NamedTuple):
    """The result of a step. z is the new state, then the previous one."""

    belief: Any  # about the new state
    prediction: Tensor  # of the observation, before it was seen
    z: Tensor  # the posterior mean
    second_moment: Callable[[Function, int], Tensor]  # E[v v'] for v = function(z), given v's size


class Smoother(Module, ABC):
    def __init__(self, space: Space, observed_space: Space) -> None:
        super().__init__()
        self.space, self.observed_space = space, observed_space
        self.pair = Space.joined(space, space)

    @abstractmethod
    def start(self, system: System, prior: Distribution, batch: Batch, generator: Generator | None) -> Any: ...

    @abstractmethod
    def step(self, belief: Any, f: Noisy, h: Noisy, observation: Tensor, generator: Generator | None) -> Smoothed: ...

    @abstractmethod
    def estimate(self, belief: Any) -> Estimate: ...

    @abstractmethod
    def shift(self, belief: Any, offset: Tensor) -> Any: ...


class GaussianSmoother(Smoother):
    """`transform` serves functions of one state, and `pair_transform` those of z."""

    def __init__(self, space: Space, observed_space: Space, transform: Transform, pair_transform: Transform) -> None:
        super().__init__(space, observed_space)
        self.transform, self.pair_transform = transform, pair_transform

    @classmethod
    def first_order(cls, space: Space, observed_space: Space) -> "GaussianSmoother":
        return cls(space, observed_space, FirstOrder(), FirstOrder())

    @classmethod
    def unscented(cls, space: Space, observed_space: Space, kappa: float) -> "GaussianSmoother":
        """The thesis's points span z, so they lie sqrt(2 n + kappa) deviations out."""
        pair_rule = Unscented(kappa)
        pair_rule.evaluations(2 * space.dim)  # refuses a wrong kappa
        # Half of those points leave the first state at its mean, so for f and h they merge with the central one.
        return cls(space, observed_space, Unscented(kappa + space.dim), pair_rule)

    def start(self, system: System, prior: Distribution, batch: Batch, generator: Generator | None) -> GaussianBelief:
        return GaussianBelief.start(*system.moments(prior, batch, generator))

    def step(
        self, belief: GaussianBelief, f: Noisy, h: Noisy, observation: Tensor, generator: Generator | None
    ) -> Smoothed:
        dim = self.space.dim
        moved = self.transform(f.function, belief.mean, belief.cov, f.raw_space).plus_noise(f.noise_cov)
        both = torch.cat([moved.slope, identity_like(moved.slope).expand_as(moved.slope)], -2)
        cov = sandwich(both, belief.cov) + block_diagonal(moved.noise_cov, belief.cov.new_zeros(dim, dim))
        pair = GaussianBelief(torch.cat([moved.value, belief.mean], -1), cov, belief.log_likelihood)
        sensor = self.transform(h.function, moved.value, cov[..., :dim, :dim], h.raw_space)
        sensor = sensor._replace(slope=pad(sensor.slope, (0, dim))).plus_noise(h.noise_cov)
        z = kalman.condition(pair, sensor, observation, (self.pair, self.observed_space)).belief

        def second_moment(function: Function, size: int) -> Tensor:
            model = self.pair_transform(function, z.mean, z.cov, Space(size))
            return model.value.unsqueeze(-1) * model.value.unsqueeze(-2) + model.output_cov(z.cov)

        new = GaussianBelief(z.mean[..., :dim], z.cov[..., :dim, :dim], z.log_likelihood)
        return Smoothed(new, self.observed_space.wrap(sensor.value), z.mean, second_moment)

    def estimate(self, belief: GaussianBelief) -> Estimate:
        return Estimate(*belief)

    def shift(self, belief: GaussianBelief, offset: Tensor) -> GaussianBelief:
        return belief._replace(mean=self.space.wrap(belief.mean + offset))


class EnsembleSmoother(Smoother):
    def __init__(self, space: Space, observed_space: Space, members: int) -> None:
        super().__init__(space, observed_space)
        self.members, self.update = members, EnsembleUpdate((self.pair, observed_space), members)

    def start(self, system: System, prior: Distribution, batch: Batch, generator: Generator | None) -> Ensemble:
        return Ensemble(system.draw(prior, (*batch, self.members), generator), system.zeros(*batch))

    def step(self, belief: Ensemble, f: Noisy, h: Noisy, observation: Tensor, generator: Generator | None) -> Smoothed:
        def noise(values: Tensor, cov: Tensor) -> Tensor:
            return draw_gaussian(torch.zeros_like(values[..., 0, :]), cov, self.members, generator)

        moved = f.function(belief.members) + noise(belief.members, f.noise_cov)
        values, pairs = h.function(moved), torch.cat([moved, belief.members], -1)
        shifts, log_density = self.update(pairs, Forecast(values, noise(values, h.noise_cov), h.noise_cov), observation)
        pairs = self.pair.wrap(pairs + shifts)

        def second_moment(function: Function, size: int) -> Tensor:
            outputs = function(pairs)
            return outputs.mT @ outputs / self.members

        new = Ensemble(pairs[..., : self.space.dim], belief.log_likelihood + log_density)
        return Smoothed(new, self.observed_space.mean(values), self.pair.mean(pairs), second_moment)

    def estimate(self, belief: Ensemble) -> Estimate:
        return ensemble_estimate(belief.members, self.space, belief.log_likelihood)

    def shift(self, belief: Ensemble, offset: Tensor) -> Ensemble:
        return belief._replace(members=self.space.wrap(belief.members + offset.unsqueeze(-2)))
