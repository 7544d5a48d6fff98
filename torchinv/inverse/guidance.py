"""What the current action says about the attacker's measurement, for guided and auxiliary particle filters."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from torchinv.core import kalman
from torchinv.core.errors import InputError
from torchinv.core.filter_base import Belief
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import matvec, whitener
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import normal_like, rehearsal, repeat_for, uniform_like
from torchinv.core.transforms import Affine, value_and_jacobian
from torchinv.forward.base import ForwardFilter
from torchinv.forward.gated import Gated
from torchinv.forward.gaussian import KalmanTypeFilter
from torchinv.model.system import System


def measurement_given_action(
    system: System, assumed: ForwardFilter, attackers: Belief, x: Tensor, a: Tensor, at: Step
) -> GaussianBelief:
    """Per particle, a Gaussian for y given a, from the attacker's step and g linearised in y.

    Its log-likelihood is the particle's predictive density of a. For a KF and a linear g, both are exact.
    Its mean is not wrapped, so that its distance from h(x) is the noise itself.
    """
    sensor, action = system.sensor, system.action
    if sensor.is_conditional:
        raise InputError(
            "guided and auxiliary take the attacker's measurement for a Gaussian, which a Conditional sensor's is "
            "not. Use InversePF without them."
        )

    def act(y: Tensor) -> Tensor:
        stepped = assumed.step(attackers, y, at)
        return action.expected(assumed.mean(stepped), action.seeing(assumed, stepped, at))

    x = repeat_for(x, assumed.mean(attackers))
    y = GaussianBelief.start(sensor.expected(x, at), sensor.noise_cov(x, at))
    draws = not isinstance(assumed, KalmanTypeFilter)
    if action.is_additive:
        noise_cov = action.noise_cov(x, at)
    else:
        with rehearsal(at.generator, x) if draws else nullcontext():
            usual = assumed.step(attackers, y.mean, at)
        noise_cov = action.noise_cov(assumed.mean(usual), action.seeing(assumed, usual, at))
    model = Affine(*value_and_jacobian(act, y.mean, draws), noise_cov)
    found = kalman.condition(y, model, repeat_for(a, x), (Space(sensor.space.dim), action.space)).belief
    if not _has_gate(assumed):
        return found
    # The tangent sees only one side of the gate, so no particle is judged by it alone.
    average = found.log_likelihood.logsumexp(-1, keepdim=True) - math.log(x.shape[-2])
    return found._replace(log_likelihood=_halved(found.log_likelihood, average))


def guided_replay(
    system: System, assumed: ForwardFilter, attackers: Belief, x: Tensor, a: Tensor, at: Step
) -> tuple[Belief, Tensor]:
    """Step each attacker on a y drawn given a, and return log p(y | x) / q(y), which keeps the weights exact."""
    x = repeat_for(x, assumed.mean(attackers))
    expected = system.sensor.expected(x, at)
    standard = normal_like(expected, at.generator)
    # A sampling attacker must draw the same numbers in the real step, or the guidance would not apply to it.
    with nullcontext() if isinstance(assumed, KalmanTypeFilter) else rehearsal(at.generator, x):
        proposal = measurement_given_action(system, assumed, attackers, x, a, at)
    white = whitener(proposal.cov)
    offset = matvec(white.factor, standard)
    y, log_proposal = proposal.mean + offset, white.log_prob(offset)
    if _has_gate(assumed):  # Half of the draws are not guided, or none would find the gate's other side.
        plain = whitener(system.sensor.noise_cov(x, at))
        is_plain = uniform_like(y[..., :1], at.generator) < 0.5
        y = torch.where(is_plain, expected + matvec(plain.factor, standard), y)
        log_proposal = _halved(white.log_prob(y - proposal.mean), plain.log_prob(y - expected))
    log_density = system.sensor.noise_log_prob(y - expected, torch.ones_like(y, dtype=torch.bool), x, at)
    return assumed.step(attackers, system.sensor.space.wrap(y), at), log_density - log_proposal


def _has_gate(assumed: ForwardFilter) -> bool:
    return isinstance(assumed, Gated) and assumed.gate is not None


def _halved(first: Tensor, second: Tensor) -> Tensor:
    """The logarithm of the average of two densities."""
    return torch.logaddexp(first, second) - math.log(2)
