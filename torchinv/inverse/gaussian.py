"""The recursions behind the inverse Kalman-type filters (thesis chapters 3 and 5)."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.core import kalman
from torchinv.core.correntropy import Robustness, checked_robustness
from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.factor import Covariance, Factor
from torchinv.core.filter_base import BatchShape, Belief, batch_axes, require_batch
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import cholesky, sandwich, weighted_cov, whitener
from torchinv.core.point_rules import MAX_POINTS, PointRule, point_out_wrapping
from torchinv.core.precision import guarded, rebuilt, watch_beside
from torchinv.core.step import Step
from torchinv.core.tensors import pad_dims, tree_map
from torchinv.core.transforms import Affine, Transform, stacked
from torchinv.forward.base import ForwardFilter
from torchinv.forward.gaussian import KalmanTypeFilter, require_resolved
from torchinv.inverse.base import ModelInverseFilter, attackers_at
from torchinv.model.distributions import Distribution
from torchinv.model.system import System

MAX_NESTED_POINTS = 10 * MAX_POINTS


class InverseGaussianBelief(NamedTuple):
    z: GaussianBelief  # a Gaussian over the attacker's vector: its mean, for most filters
    attacker: Belief  # the rest of the attacker's belief, such as its covariance, replayed along z

    @property
    def log_likelihood(self) -> Tensor:
        return self.z.log_likelihood


def require_no_gate(user: str, assumed: KalmanTypeFilter) -> None:
    if assumed.gate is not None:
        raise InputError(
            f"{user} cannot assume a filter with a gate, whose step jumps where it starts to reject. InversePF, "
            "InverseGPF, InverseGSPF and InverseEnKF can assume any forward filter."
        )


class InverseGaussianFilter(ModelInverseFilter):
    """A Gaussian filter whose transition is the assumed filter's step, fed y = h(x) + v.

    Here `transform` expands that step in a Taylor series. As in the thesis, the attacker's gain is evaluated at
    the current estimate and then held fixed. To first order, the slope is (I - K H) F and the noise K R K'.
    """

    _checks_own_cov = True

    def __init__(
        self,
        system: System,
        assumed: ForwardFilter,
        transform: Transform,
        correntropy: Robustness | None,
        prior: Distribution | None,
    ) -> None:
        super().__init__(system, prior)
        self._checked(assumed)
        if not isinstance(assumed, KalmanTypeFilter):
            raise InputError(
                f"{type(self).__name__} can assume a KF, EKF, SOEKF, GSEKF, DEKF, UKF, CKF, QKF, CQKF, a one-step "
                f"form or an unknown-input filter, not {type(assumed).__name__}. InversePF, InverseGPF, "
                "InverseGSPF and InverseEnKF can assume any forward filter."
            )
        require_no_gate(type(self).__name__, assumed)
        self.assumed, self.transform, self.correntropy = assumed, transform, checked_robustness(correntropy)
        own, inner = transform.evaluations(assumed._vector_space.dim + assumed.measurement_dim), assumed._evaluations()
        if own * inner > MAX_NESTED_POINTS:
            raise InputError(
                f"{type(self).__name__} would replay {inner:,} points at each of its {own:,}, which makes "
                f"{own * inner:,}, and the limit is {MAX_NESTED_POINTS:,}. Lower the orders, or use InverseCQKF."
            )
        if isinstance(transform, PointRule):
            self.transform = transform = transform.around(assumed.transform, assumed.space.dim)
            for channel in (assumed.system.dynamics, assumed.system.sensor):
                require_resolved(transform, assumed.system, channel)
            require_resolved(transform, system, system.action)
        else:
            for channel in (assumed.system.dynamics, assumed.system.sensor) * isinstance(assumed.transform, PointRule):
                channel.require_slopes(type(self).__name__, *assumed.system.probe())
            system.action.require_slopes(type(self).__name__, *system.probe())

    def init(self, runs: BatchShape = (), generator: Generator | None = None) -> InverseGaussianBelief:
        return self._start(*self.system.moments(self.prior, batch_axes(runs), generator), generator)

    @guarded
    def step(self, belief: InverseGaussianBelief, x: Tensor, a: Tensor, at: Step) -> InverseGaussianBelief:
        require_batch(belief.log_likelihood, x, a)
        z, attacker, action = self._predict(belief, x, at)
        spaces = self.assumed._vector_space, self.system.action.space
        result = kalman.condition(z, action, a, spaces, self.correntropy)
        kalman.watch_update(at, belief.z.cov, z, result)
        if isinstance(self.assumed.transform, PointRule):  # The rounding of its far points ends up in its mean.
            watch_beside(at, result.belief.cov, attacker.cov)
            watch_beside(at, action.noise_cov, sandwich(action.slope, attacker.cov))
        return InverseGaussianBelief(result.belief, attacker)

    def estimate(self, belief: InverseGaussianBelief) -> Estimate:
        return self.assumed._estimate_from(belief.z)

    def _start(self, mean: Tensor, cov: Tensor, generator: Generator | None) -> InverseGaussianBelief:
        attacker = attackers_at(self.assumed, mean, generator)
        z = GaussianBelief.start(self.assumed._vector(attacker).to(cov), self.assumed._vector_cov(cov))
        return InverseGaussianBelief(z, attacker)

    def _predict(self, belief: InverseGaussianBelief, x: Tensor, at: Step) -> tuple[GaussianBelief, Belief, Affine]:
        """The predicted z, the rest of the attacker's next belief, and the model of the action."""
        transition, attacker = self._transition(belief, x, at)
        z = kalman.predict(belief.z, transition)
        return z, attacker, self._action_model(z, attacker, at)

    def _models(self, belief: InverseGaussianBelief, x: Tensor, at: Step) -> tuple[Affine, Affine]:
        """The step from z to the next z, and from that to the action, as `_predict` sees them."""
        transition, attacker = self._transition(belief, x, at)
        return transition, self._action_model(kalman.predict(belief.z, transition), attacker, at)

    def _measurement(self, x: Tensor, at: Step) -> tuple[Tensor, Tensor]:
        return self.system.sensor.expected(x, at), self.system.sensor.noise_cov(x, at)

    def _transition(self, belief: InverseGaussianBelief, x: Tensor, at: Step) -> tuple[Affine, Belief]:
        z, y = (belief.z.mean, belief.z.cov), self._measurement(x, at)
        attacker, held = self.assumed._held_step(self.assumed._with_vector(belief.attacker, z[0]), y[0], at)
        return self.transform.with_noise(held, z, y, self.assumed._vector_space), attacker

    def _action_model(self, z: GaussianBelief, attacker: Belief, at: Step) -> Affine:
        action = self.system.action
        at = action.seeing(self.assumed, attacker, at)
        model = self.transform(lambda z: action.expected(self.assumed._mean_from(z), at), z.mean, z.cov, action.space)
        return model.plus_noise(action.noise_cov(self.assumed._mean_from(z.mean), at))


class Replayed(NamedTuple):
    """The points of a rule."""

    offsets: Tensor  # (*batch, N, d), of z from its mean before the step
    weights: Tensor
    attackers: Belief  # after the step


class InversePointFilter(InverseGaussianFilter):
    """Replays the assumed filter's whole step, gain included, at each point of a rule over (z, y).

    The same points then go through g. The attacker's covariance is the average of the points' covariances.
    """

    transform: PointRule

    def _predict(self, belief: InverseGaussianBelief, x: Tensor, at: Step) -> tuple[GaussianBelief, Belief, Affine]:
        if not self.transform.needs_float64 or x.dtype == torch.float64:
            return self._predict_from(belief, self._replayed(belief, x, at), at)
        found = self._predict(tree_map(Tensor.double, belief), x.double(), at)
        return tree_map(lambda part: part.to(x.dtype), found)

    def _models(self, belief: InverseGaussianBelief, x: Tensor, at: Step) -> tuple[Affine, Affine]:
        points, rule, cov = self._replayed(belief, x, at), self.transform, belief.z.cov
        inputs, z = rule._inputs(points.offsets, points.weights), self.assumed._vector(points.attackers)
        transition = rule.regress(inputs, whitener(cov), z, points.weights, self.assumed._vector_space, cov)
        return transition, self._predict_from(belief, points, at)[-1]

    def _replayed(self, belief: InverseGaussianBelief, x: Tensor, at: Step) -> Replayed:
        assumed, space, axis = self.assumed, self.assumed._vector_space, x.ndim - 1
        mean, cov = stacked((belief.z.mean, belief.z.cov), self._measurement(x, at))
        point_out_wrapping(self.transform, cov, mean.shape[-1], space.angles, at, limit=math.pi / 2)
        offsets, weights = self.transform.offsets(cholesky(cov))
        z, y = (mean.unsqueeze(-2) + offsets).split([space.dim, assumed.measurement_dim], -1)
        copies = tree_map(lambda part: part.unsqueeze(axis).expand(*weights.shape, *part.shape[axis:]), belief.attacker)
        attackers = assumed.step(assumed._with_vector(copies, space.wrap(z)), y, at)
        return Replayed(offsets[..., : space.dim], weights, attackers)

    def _predict_from(
        self, belief: InverseGaussianBelief, replayed: Replayed, at: Step
    ) -> tuple[GaussianBelief, Belief, Affine]:
        assumed, action, space = self.assumed, self.system.action, self.assumed._vector_space
        (_, weights, attackers), cov = replayed, belief.z.cov
        z = assumed._vector(attackers)
        mean, offsets, moments = self.transform.centred(z, weights, space)
        spread = Factor.of_points(offsets, moments) if isinstance(cov, Factor) else weighted_cov(offsets, moments)
        predicted = GaussianBelief(mean, spread, belief.log_likelihood)
        # A negative centre weight could make the averaged covariance indefinite.
        shares = weights.clamp_min(0) / weights.clamp_min(0).sum(-1, keepdim=True)
        attacker = assumed._with_vector(rebuilt(attackers, lambda _, part: _average(part, shares)), mean)

        points, at = assumed._mean_from(z), action.seeing(assumed, attacker, at)
        actions = action.expected(points, at)
        model = self.transform.regress(offsets, whitener(predicted.cov), actions, weights, action.space, cov)
        return predicted, attacker, model.plus_noise(action.noise_among(points, weights, at))


def _average(part: Covariance, shares: Tensor) -> Covariance:
    """Over the last axis of `shares`."""
    axis = shares.ndim - 1
    if isinstance(part, Factor):
        return Factor((pad_dims(shares, part.root.ndim).sqrt() * part.root).movedim(axis, -2).flatten(-2))
    return (pad_dims(shares, part.ndim) * part).sum(axis)
