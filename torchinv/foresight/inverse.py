"""How each inverse filter predicts its action: the attacker measures this row's x, and then acts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchinv.core.filter_base import Belief
from torchinv.core.step import Step
from torchinv.foresight.moments import of_affine, of_bank, of_estimate, of_gaussian, precisely
from torchinv.foresight.predicting import Predictive, blind, predicted
from torchinv.inverse.base import replay
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.gaussian import InverseGaussianFilter
from torchinv.inverse.gaussian_sum import InverseGaussianSum
from torchinv.inverse.one_step import InverseOneStepEKF
from torchinv.inverse.particle import InverseParticleFilter, InversePF, _attackers
from torchinv.model.equation import asks_for_command


@predicted.register
def _gaussian(module: InverseGaussianFilter, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    action = module.system.action
    if module.closed_loop:  # The step of x counts first.
        (ahead,) = precisely(blind(module, belief, known, at))
        z, at = ahead.z, action.seeing(module.assumed, ahead.attacker, at)
        model = action.push(module.transform, z.mean, z.cov, at)
        model = model._replace(noise_cov=torch.zeros_like(model.noise_cov)) if module.system.hides_action else model
    else:
        belief, x = precisely(belief, *known)
        z, _, model = module._predict(belief, x, at)
    return of_affine(model, z.cov, action.space, module.zeros())


@predicted.register
def _one_step(module: InverseOneStepEKF, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    ahead, action = blind(module, belief, known, at), module.system.action
    at = action.seeing(module.assumed, ahead.attacker, at)
    return of_gaussian(action, module.transform, ahead.xhat, at, module.zeros())


@predicted.register
def _gaussian_sum(module: InverseGaussianSum, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    return of_bank(module.component, belief, known, at, module.system.action.space)


@predicted.register
def _ensemble(module: InverseEnKF, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    ahead, action = blind(module, belief, known, at), module.system.action
    at = (
        action.seeing(module, ahead, at) if module.assumed is None else action.seeing(module.assumed, ahead.members, at)
    )
    return of_estimate(action, module.estimate(ahead), at)


@predicted.register
def _particles(module: InverseParticleFilter, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    action = module.system.action
    if isinstance(module, InversePF) and asks_for_command(action):
        ahead, at = _in_loop(module, belief, known[0], at)
    else:
        ahead = blind(module, belief, known, at)
    at = action.seeing(module.assumed, _attackers(ahead.states), at)
    return of_estimate(action, module.estimate(ahead), at, module.system.hides_action)


def _in_loop(module: InversePF, belief: Belief, x: Tensor, at: Step) -> tuple[Belief, Step]:
    """Without resampling, so that each particle stays beside its command, which the action's noise asks for."""
    cloud = belief._replace(states=_attackers(belief.states))
    at = module._commanded(cloud, at)
    attackers = replay(module.system, module.assumed, cloud.states, x, at)
    log_density = module._log_prob_of_move(belief.states.x, x, at) if module.observes_moves else module.zeros()
    return cloud.reweigh(attackers, module.assumed.mean(attackers), log_density), at
