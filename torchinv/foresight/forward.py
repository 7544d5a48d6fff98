"""How each forward filter predicts its measurement: a step with nothing observed, and then the sensor."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchinv.core.estimate import Estimate
from torchinv.core.factor import dense
from torchinv.core.filter_base import Belief
from torchinv.core.particles import Particles
from torchinv.core.step import Step
from torchinv.core.tensors import tree_map, unbind
from torchinv.foresight.moments import (
    of_affine,
    of_bank,
    of_estimate,
    of_gaussian,
    of_parts,
    precisely,
    samples_of,
    usual_rule,
)
from torchinv.foresight.predicting import Predictive, blind, predicted
from torchinv.forward.base import ForwardFilter
from torchinv.forward.ensemble import EnKF
from torchinv.forward.gaussian import GaussianFilter
from torchinv.forward.gaussian_sum import GaussianSum
from torchinv.forward.imm import IMM
from torchinv.forward.one_step import OneStepEKF
from torchinv.forward.particle import PF
from torchinv.forward.unknown_input import UnknownInputEKF


@predicted.register
def _any_filter(module: ForwardFilter, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    """A user's own filter. If its step cannot do without a measurement, the system moves its estimate instead."""
    before, ahead = module.estimate(belief), module.estimate(blind(module, belief, known, at))
    return of_estimate(module.system.sensor, moved(module, before, at) if is_spoiled(before, ahead) else ahead, at)


@predicted.register(PF)
@predicted.register(EnKF)
def _sampling(module: ForwardFilter, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    return of_estimate(module.system.sensor, module.estimate(blind(module, belief, known, at)), at)


@predicted.register(GaussianFilter)
@predicted.register(OneStepEKF)
def _gaussian(module: GaussianFilter | OneStepEKF, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    transform = module._sensor_transform(at) if isinstance(module, GaussianFilter) else module.transform
    return of_gaussian(module.system.sensor, transform, blind(module, belief, known, at), at, module.zeros())


@predicted.register
def _gaussian_sum(module: GaussianSum, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    return of_bank(module.component, belief, known, at, module.system.sensor.space)


@predicted.register
def _interacting(module: IMM, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    """Each mode has its own sensor."""
    mixed, axis = module._mixed(belief, at), belief.log_likelihood.ndim
    each = []
    for mode, start in zip(module.filters, unbind(mixed.states, axis), strict=True):
        mean, cov, _ = predicted(mode, start, known, at)
        assert mean is not None
        assert cov is not None
        each.append((mean, cov.expand(*mean.shape, -1)))
    parts = Predictive(*tree_map(lambda *column: torch.stack(column, axis), *each))
    return of_parts(parts, mixed.log_weights, module.system.sensor.space, at)


@predicted.register
def _unknown_input(module: UnknownInputEKF, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    """With nothing observed, the input takes a step of the size of the system's `input_prior`."""
    (z,), sensor, dim = precisely(blind(module, belief, known, at)), module.system.sensor, module.space.dim

    def h(both: Tensor) -> Tensor:
        return sensor.expected(both[..., :dim], module._with_input(both, at))

    noise_cov = sensor.noise_cov(z.mean[..., :dim], module._with_input(z.mean, at))
    model = module.transform(h, z.mean, z.cov, sensor.raw_space).plus_noise(noise_cov)
    return of_affine(model, z.cov, sensor.space, module.zeros())


def is_spoiled(before: Estimate, after: Estimate) -> bool:
    """Whether a step with nothing observed has left NaN in a run that was sound."""
    with torch.no_grad():
        return bool((before._numbers_are_finite & ~after._numbers_are_finite).any())


def moved(module: ForwardFilter, estimate: Estimate, at: Step) -> Estimate:
    """`estimate` after a step of the system's dynamics."""
    dynamics = module.system.dynamics
    if estimate.particles is not None:
        points, log_weights = samples_of(estimate)
        points = dynamics.sample(points, at)
        return Particles(None, log_weights, estimate.log_likelihood).estimate(points, module.space)
    model = dynamics.push(usual_rule(estimate), estimate.mean, estimate.cov, at)
    return Estimate(model.value, dense(model.output_cov(estimate.cov)), estimate.log_likelihood)
