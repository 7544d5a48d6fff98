"""How the learned filters predict: through their observation models, or the GRU's own head."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchinv.core.ensemble import Ensemble, Forecast, sample_cov
from torchinv.core.errors import InputError
from torchinv.core.step import Step
from torchinv.core.tensors import normal_like, repeat_for
from torchinv.foresight.moments import of_samples
from torchinv.foresight.predicting import WHO_CAN, Predictive, predicted, unseen
from torchinv.learned.gru import GRUBelief, InverseGRU
from torchinv.learned.observations import FlowObservation, MomentObservation
from torchinv.learned.sampling import LearnedBelief, SamplingFilter
from torchinv.learned.scene import Scene

FLOW_DRAWS = 8  # for each sample, since a flow's moments have no formula


@predicted.register
def _sampling(module: SamplingFilter, belief: LearnedBelief, known: Sequence[Tensor], at: Step) -> Predictive:
    require_generative(module)
    x, a = module._as_pair([*known, unseen(module, *belief.cloud.log_likelihood.shape)])
    cloud, scene = module._advance(belief, x, a, at).cloud, module._scene(belief.recalled, x, a, at)[1]
    vectors, is_ensemble = cloud[0].vectors, isinstance(cloud, Ensemble)
    log_weights = torch.zeros_like(vectors[..., 0]).log_softmax(-1) if is_ensemble else cloud.log_weights
    # As clouds of one, since an observation model averages its noise over a cloud with no regard to weights.
    names = ("x", "a", "context", "origin", "last_origin")
    each: dict[str, Any] = {name: repeat_for(getattr(scene, name), vectors) for name in names}
    scene = replace(scene, **each)

    def parts() -> tuple[Tensor, Tensor]:
        values, _, noise_cov = observed(module, vectors.unsqueeze(-2), scene)
        return values.squeeze(-2), noise_cov

    def draw() -> Tensor:
        values, noise, _ = observed(module, vectors.unsqueeze(-2), scene)
        return module.action_space.wrap(values + noise).squeeze(-2)

    return of_samples(parts, draw, log_weights, module.action_space, at, is_ensemble)


@predicted.register
def _gru(module: InverseGRU, belief: GRUBelief, known: Sequence[Tensor], at: Step) -> Predictive:
    (x,), memory = known, module.memory
    u = x[..., :0] if at.u is None else repeat_for(at.u.to(x), x)
    mean, std = module._action_moments(belief.memory.hidden, x, u)
    variances = (memory.action.std * std).square()
    return Predictive(module.action_space.wrap(memory.action.restore(mean)), variances.diag_embed())


def require_generative(module: SamplingFilter) -> None:
    if not isinstance(module._observation, MomentObservation | FlowObservation):
        raise InputError(
            f"{type(module.observation).__name__} scores a given {module._observed}, and cannot predict one. {WHO_CAN} "
            f"To forecast {module._label} alone, filter on over rows whose {module._observed} is NaN."
        )


def observed(module: SamplingFilter, alone: Tensor, scene: Scene) -> Forecast:
    """What each sample would be observed as. `alone` (*batch, 1, particle) holds clouds of one."""
    model = module._observation
    if isinstance(model, MomentObservation):
        return model.forecast(alone, scene)
    assert isinstance(model, FlowObservation)
    conditions = model.network(scene.features(alone), scene.context).expand(*alone.shape[:-2], FLOW_DRAWS, -1)
    noise = normal_like(conditions[..., : model.flow.dim], scene.at.generator)
    mean, offsets = module.action_space.centre(scene.scales.action.restore(model.flow.push(conditions, noise)))
    # The mean's own error adds the share of the variance that these offsets lack.
    return Forecast(mean.unsqueeze(-2), offsets[..., :1, :], sample_cov(offsets, offsets) * (1 - 1 / FLOW_DRAWS))
