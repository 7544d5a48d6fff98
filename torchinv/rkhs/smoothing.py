"""One filtering step that also smooths the previous state, which is the E-step of online EM."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchinv.core import kalman
from torchinv.core.ensemble import Ensemble, EnsembleUpdate, Forecast, centred, ensemble_estimate, sample_cov
from torchinv.core.estimate import Estimate
from torchinv.core.factor import Factor, dense
from torchinv.core.kalman import Conditioned, GaussianBelief
from torchinv.core.linalg import identity_like, sandwich
from torchinv.core.module import Module
from torchinv.core.point_rules import point_out_wrapping
from torchinv.core.precision import gaussian_estimate, guarded
from torchinv.core.scaled_points import unscented
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import draw_gaussian
from torchinv.core.transforms import Affine, FirstOrder, Function, Transform
from torchinv.model.distributions import Distribution
from torchinv.model.system import System
from torchinv.rkhs.unseen import secants, seen_part

Batch = tuple[int, ...]


class Noisy(NamedTuple):
    function: Function
    noise_cov: Tensor
    raw_space: Space  # only the angles that the function itself wraps
    periodic: Sequence[int]  # the state's angles that sigma points must not wrap around
    unseen: Tensor | None = None  # (*batch, m, m), projects onto the outputs that no observation says anything about


class Linearised(NamedTuple):
    """A step as a Kalman filter would see it."""

    transition: Affine
    sensor: Affine
    innovation: Tensor  # zero where nothing was observed


class Smoothed(NamedTuple):
    """The result of a step. z is the new state, then the previous one."""

    belief: Any  # about the new state
    prediction: Tensor  # of the observation, before it was seen
    z: Tensor  # the posterior mean
    second_moment: Callable[[Function, int], Tensor]  # E[v v'] for v = function(z), given v's size
    linearised: Callable[[], Linearised]


class Smoother(Module, ABC):
    differentiates = False

    def __init__(self, space: Space, observed_space: Space) -> None:
        super().__init__()
        self.space, self.observed_space = space, observed_space
        self.pair = Space.joined(space, space)

    @abstractmethod
    def start(self, system: System, prior: Distribution, batch: Batch, generator: Generator | None) -> Any: ...

    @abstractmethod
    def step(self, belief: Any, f: Noisy, h: Noisy, observation: Tensor, at: Step) -> Smoothed: ...

    @abstractmethod
    def estimate(self, belief: Any) -> Estimate: ...

    @abstractmethod
    def shift(self, belief: Any, offset: Tensor) -> Any: ...

    def moments(self, belief: Any) -> tuple[Tensor, Tensor]:
        estimate = self.estimate(belief)
        return estimate.mean, estimate.cov


class GaussianSmoother(Smoother):
    """`transform` serves functions of one state, and `pair_transform` those of z."""

    def __init__(self, space: Space, observed_space: Space, transform: Transform, pair_transform: Transform) -> None:
        super().__init__(space, observed_space)
        self.transform, self.pair_transform = transform, pair_transform
        self.differentiates = isinstance(transform, FirstOrder)

    @classmethod
    def first_order(cls, space: Space, observed_space: Space) -> "GaussianSmoother":
        return cls(space, observed_space, FirstOrder(), FirstOrder())

    @classmethod
    def unscented(
        cls, space: Space, observed_space: Space, kappa: float, alpha: float = 1.0, beta: float = 0.0
    ) -> "GaussianSmoother":
        """The thesis's points span z, so they lie alpha sqrt(2 n + kappa) deviations out."""
        pair_rule = unscented(kappa, alpha, beta)
        pair_rule.evaluations(2 * space.dim)  # refuses a wrong kappa
        # Half of those points leave the first state at its mean, so for f and h they merge with the central one.
        return cls(space, observed_space, unscented(kappa + space.dim, alpha, beta), pair_rule)

    def start(self, system: System, prior: Distribution, batch: Batch, generator: Generator | None) -> GaussianBelief:
        belief: GaussianBelief = system.started(prior, GaussianBelief.start(*system.moments(prior, batch, generator)))
        return belief

    def step(self, belief: GaussianBelief, f: Noisy, h: Noisy, observation: Tensor, at: Step) -> Smoothed:
        dim, attempts = self.space.dim, []

        @guarded
        def attempt(_: None, belief: GaussianBelief, observation: Tensor, at: Step) -> GaussianBelief:
            moved, sensor, predicted, result = self._pair_step(belief, f, h, observation, at)
            attempts.append((moved, sensor, result.belief))
            new = _first(result.belief, dim)
            kalman.watch_update(at, belief.cov, predicted, result._replace(belief=new))
            return new

        new = attempt(None, belief, observation, at)
        moved, sensor, z = attempts[-1]  # in float64, if the step had to be taken again

        def linearised() -> Linearised:
            innovation, observed = self.observed_space.residual(observation, sensor.value)
            return Linearised(moved, kalman.observed_part(sensor, observed), innovation)

        def second_moment(function: Function, size: int) -> Tensor:
            model = self.pair_transform(function, z.mean, z.cov, Space(size))
            # Added as matrices, since the features are too nearly dependent for a square root of the sum.
            cov = dense(sandwich(model.slope, z.cov)) + model.noise_cov
            return (model.value.unsqueeze(-1) * model.value.unsqueeze(-2) + cov).to(observation)

        prediction = self.observed_space.wrap(sensor.value).to(observation)
        return Smoothed(new, prediction, z.mean.to(observation), second_moment, linearised)

    def _pair_step(
        self, belief: GaussianBelief, f: Noisy, h: Noisy, observation: Tensor, at: Step
    ) -> tuple[Affine, Affine, GaussianBelief, Conditioned]:
        """The models of f and h, the predicted state, and the update of z."""
        dim, moved = self.space.dim, self._pushed(f, belief, at)
        if f.unseen is not None:
            # The kernels ignore these directions, so a slope along them is an accident of where the points lie.
            unseen = f.unseen.to(moved.slope)
            accident = (identity_like(unseen) - unseen) @ moved.slope @ unseen
            moved = moved._replace(slope=moved.slope - accident).plus_noise(dense(sandwich(accident, belief.cov)))
        both = torch.cat([moved.slope, identity_like(moved.slope).expand_as(moved.slope)], -2)
        cov = sandwich(both, belief.cov) + pad(moved.noise_cov, (0, dim, 0, dim))
        pair = GaussianBelief(torch.cat([moved.value, belief.mean], -1), cov, belief.log_likelihood)
        predicted = _first(pair, dim)
        sensor = self._pushed(h, predicted, at)
        pair_sensor = sensor._replace(slope=pad(sensor.slope, (0, dim)))
        result = kalman.condition(pair, pair_sensor, observation, (self.pair, self.observed_space))
        return moved, sensor, predicted, result

    def _pushed(self, equation: Noisy, belief: GaussianBelief, at: Step) -> Affine:
        point_out_wrapping(self.transform, belief.cov, self.space.dim, equation.periodic, at)
        model = self.transform(equation.function, belief.mean, belief.cov, equation.raw_space)
        return model.plus_noise(equation.noise_cov.to(belief.mean))

    def estimate(self, belief: GaussianBelief) -> Estimate:
        return gaussian_estimate(*belief)

    def shift(self, belief: GaussianBelief, offset: Tensor) -> GaussianBelief:
        return belief._replace(mean=self.space.wrap(belief.mean + offset))


def _first(pair: GaussianBelief, dim: int) -> GaussianBelief:
    cov = Factor(pair.cov.root[..., :dim, :]) if isinstance(pair.cov, Factor) else pair.cov[..., :dim, :dim]
    return GaussianBelief(pair.mean[..., :dim], cov, pair.log_likelihood)


class EnsembleSmoother(Smoother):
    def __init__(self, space: Space, observed_space: Space, members: int) -> None:
        super().__init__(space, observed_space)
        self.members, self.update = members, EnsembleUpdate((self.pair, observed_space), members)

    def start(self, system: System, prior: Distribution, batch: Batch, generator: Generator | None) -> Ensemble:
        return Ensemble(system.draw(prior, (*batch, self.members), generator), system.zeros(*batch))

    def step(self, belief: Ensemble, f: Noisy, h: Noisy, observation: Tensor, at: Step) -> Smoothed:
        def noise(values: Tensor, cov: Tensor) -> Tensor:
            # Centred, or the draws' mean would be learned as part of f.
            return centred(draw_gaussian(torch.zeros_like(values[..., 0, :]), cov, self.members, at.generator))

        carried = f.function(belief.members)
        moved = carried + noise(belief.members, f.noise_cov)
        values, pairs = h.function(moved), torch.cat([moved, belief.members], -1)
        shifts, log_density = self.update(pairs, Forecast(values, noise(values, h.noise_cov), h.noise_cov), observation)
        shifts = seen_part(shifts.unflatten(-1, (2, -1)), f.unseen).flatten(-2)
        pairs = self.pair.wrap(pairs + shifts)

        def linearised() -> Linearised:
            sensor = self._affine(h, moved, values, self.observed_space)
            innovation, observed = self.observed_space.residual(observation, sensor.value)
            transition = self._affine(f, belief.members, carried, self.space)
            return Linearised(transition, kalman.observed_part(sensor, observed), innovation)

        def second_moment(function: Function, size: int) -> Tensor:
            outputs = function(pairs)
            mean = outputs.mean(-2, keepdim=True)
            return mean.mT @ mean + sample_cov(outputs - mean, outputs - mean)

        new = Ensemble(pairs[..., : self.space.dim], belief.log_likelihood + log_density)
        return Smoothed(new, self.observed_space.mean(values), self.pair.mean(pairs), second_moment, linearised)

    def _affine(self, equation: Noisy, members: Tensor, values: Tensor, space: Space) -> Affine:
        """The model of an `equation` that gave these `values`, with secants for slopes, which need no large sample."""
        (mean, offsets), (value, deviations) = self.space.centre(members), space.centre(values)
        slope = secants(equation.function, mean, sample_cov(offsets, offsets), equation.raw_space).mean(-3)
        unexplained = deviations - offsets @ slope.mT
        return Affine(value, slope, sample_cov(unexplained, unexplained) + equation.noise_cov)

    def estimate(self, belief: Ensemble) -> Estimate:
        return ensemble_estimate(belief.members, self.space, belief.log_likelihood)

    def shift(self, belief: Ensemble, offset: Tensor) -> Ensemble:
        return belief._replace(members=self.space.wrap(belief.members + offset.unsqueeze(-2)))
