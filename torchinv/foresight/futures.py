"""The ways to carry a belief into the future.

Where what is observed never feeds back into the state, it is enough to step with nothing observed. Where it does, by a
closed loop or a network's memory, a gap is not the same as an observation that is yet to come. A forecast then draws
the observations, and averages over those futures.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.core.driver import Fields, Options, kept
from torchinv.core.ensemble import Ensemble, ensemble_estimate
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Belief
from torchinv.core.linalg import cholesky, matvec
from torchinv.core.prediction import foreseen
from torchinv.core.space import Space
from torchinv.core.tensors import normal_like, repeat_for, take, tree_map, uniform_like
from torchinv.foresight.ahead import Turn
from torchinv.foresight.forward import moved
from torchinv.foresight.learned import observed, require_generative
from torchinv.foresight.moments import mixed, of_estimate, of_parts, samples_of
from torchinv.foresight.predicting import Predictive, blind, in_loop, is_unbounded, predicted, unseen
from torchinv.learned.mixture import MixtureProposal
from torchinv.learned.sampling import LearnedBelief, Recalled, SamplingFilter
from torchinv.learned.scene import Samples, Scene
from torchinv.resampling.standard import quantiles

MIN_COPIES, MAX_COPIES = 64, 256
MIN_PATHS = 256


class Blind:
    """The filter's own steps, with nothing observed."""

    def __init__(self, module: Any, options: Options) -> None:
        self.module, self.options = module, options

    def start(self, belief: Belief, steps: int) -> Belief:
        return belief

    def step(self, belief: Belief, turn: Turn) -> tuple[Belief, Fields]:
        prediction = foreseen(self.module, belief, turn.known, turn.at)
        belief = blind(self.module, belief, turn.known, turn.at)
        return belief, prediction | kept(self.module, belief, self.options)


class Carried(Blind):
    """The system carries the last estimate on, for a user's filter whose step cannot do without a measurement."""

    def start(self, belief: Belief, steps: int) -> Belief:
        kept(self.module, belief, self.options)  # refuses to keep particles that are not there
        return self._state(self.module.estimate(belief))

    def step(self, state: Fields, turn: Turn) -> tuple[Fields, Fields]:
        estimate = moved(self.module, Estimate(log_likelihood=self.module.zeros(), **state), turn.at)
        state, prediction = self._state(estimate), of_estimate(self.module.system.sensor, estimate, turn.at)
        shown = state if self.options.keep_particles else {"mean": estimate.mean, "cov": estimate.cov}
        return state, shown | prediction.fields

    def _state(self, estimate: Estimate) -> Fields:
        samples = () if estimate.particles is None else samples_of(estimate)
        return dict(
            zip(("mean", "cov", "particles", "log_weights"), (estimate.mean, estimate.cov, *samples), strict=False)
        )


class Copies(Blind):
    """Copies of the whole filter, each of which is fed observations that it draws from its own predictions."""

    def start(self, belief: Belief, steps: int) -> Belief:
        size = unseen(self.module).shape[-1]
        count = max(min(steps * size + 1, MAX_COPIES), MIN_COPIES, 2 * size)
        self.noise = _balanced(count, steps, size, self.module.zeros(), self.options.generator)
        return _copied(belief, count)

    def step(self, copies: Belief, turn: Turn) -> tuple[Belief, Fields]:
        module, noise = self.module, self.noise[turn.row.clamp(0, len(self.noise) - 1)]
        known, at = [repeat_for(vector, noise) for vector in turn.known], in_loop(module, copies, turn.at)
        each, space = predicted(module, copies, known, at), _observed_space(module)
        drawn = space.wrap(_gaussian_draw(each, noise)) if each.draw is None else each.draw()
        copies = module.step(copies, *known, module._heeded(drawn, at), at)

        equal = torch.zeros_like(noise[..., 0]).log_softmax(-1)
        parts = kept(module, copies, replace(self.options, keep_cov=True))
        fields = dict(zip(("mean", "cov"), mixed(parts["mean"], parts["cov"], equal, module.space), strict=True))
        if self.options.keep_particles:
            fields["particles"] = parts["particles"].flatten(1, 2)
            fields["log_weights"] = (parts["log_weights"] + equal.unsqueeze(-1)).flatten(1, 2)
        if "mode_probability" in parts:
            fields["mode_probability"] = parts["mode_probability"].mean(1)
        return copies, fields | of_parts(each, equal, space, at).fields


class Paths(Blind):
    """Single samples of a learned model, each with its own memory of the observations that it draws."""

    module: SamplingFilter

    def start(self, belief: LearnedBelief, steps: int) -> Belief:
        require_generative(self.module)
        cloud, proposal = belief.cloud, self.module.proposal
        vectors, carried = cloud[0]
        count, is_ensemble = max(vectors.shape[1], MIN_PATHS), isinstance(cloud, Ensemble)
        weights = (torch.zeros_like(vectors[..., 0]) if is_ensemble else cloud.log_weights).detach().softmax(-1)
        levels = uniform_like(weights[:, :1], self.options.generator) + torch.arange(count).to(weights)
        chosen = quantiles(weights.nan_to_num(), levels / count)
        # In a particle filter, a family shares one memory.
        family = proposal.family(weights.shape[1]) if isinstance(proposal, MixtureProposal) and not is_ensemble else 1
        vectors = take(vectors, chosen) + 0 * weights[:, :1, None]  # A run that is lost stays so.
        samples = Samples(vectors, take(carried, chosen // family))
        return tree_map(lambda part: part.unsqueeze(2), samples), _copied(belief.recalled._replace(guessed=None), count)

    def step(self, paths: Belief, turn: Turn) -> tuple[Belief, Fields]:
        module, (samples, past), at = self.module, paths, turn.at
        missing = unseen(module, *samples.vectors.shape[:2])
        x, _ = module._as_pair([*(repeat_for(vector, missing) for vector in turn.known), missing])
        context = (now := module.memory(past.memory, x, missing, at))[1]  # which the row's own observation is not in
        scene = Scene(x, missing, context, module._origin(*now), past.origin, at, module.scales)
        samples = module._propose(samples, scene)[0]
        values, noise, noise_cov = observed(module, samples.vectors, scene)
        drawn = module._heeded(module.action_space.wrap(values + noise).squeeze(-2), at)
        memory = module.memory(past.memory, x, drawn, at)[0]

        equal = torch.zeros_like(missing[..., 0]).log_softmax(-1)
        prediction = of_parts(Predictive(values.squeeze(-2), noise_cov), equal, module.action_space, at, True)
        return (samples, Recalled(memory, context, scene.origin)), self._summary(samples, scene) | prediction.fields

    def _summary(self, samples: Samples, scene: Scene) -> Fields:
        """With the filter's calibration."""
        module, xhat = self.module, self.module.space.wrap(scene.xhat(samples.vectors).squeeze(-2))
        estimate = ensemble_estimate(xhat, module.space, module.zeros())
        estimate = module._finished(estimate, Samples(samples.vectors.squeeze(-2)))
        wanted = ["mean", "cov", "measurement_mean"]
        if self.options.keep_particles:
            estimate, wanted = module._with_final_particles(estimate), [*wanted, "particles", "log_weights"]
        return {name: value for name in wanted if (value := getattr(estimate, name)) is not None}


def _copied(belief: Belief, count: int) -> Belief:
    return tree_map(lambda part: part.unsqueeze(1).expand(-1, count, *part.shape[1:]), belief)


def _balanced(count: int, steps: int, size: int, like: Tensor, generator: Generator | None) -> Tensor:
    """Standard normal draws (steps, count, size) whose sample moments are exact, also between nearby steps.

    A linear filter's forecast then has no sampling error, for as many steps as `count` draws can keep apart.
    """
    together, blocks = (count - 1) // size, []
    for start in range(0, steps, together):
        draws = normal_like(like.new_zeros(count, min(together, steps - start) * size).double(), generator)
        basis, triangle = torch.linalg.qr(draws - draws.mean(0))
        blocks.append(basis * triangle.diagonal().sign() * count**0.5)
    return torch.cat(blocks, 1).unflatten(1, (steps, size)).transpose(0, 1).to(like)


def _gaussian_draw(each: Predictive, noise: Tensor) -> Tensor:
    assert each.mean is not None
    assert each.cov is not None
    ignored = is_unbounded(each.cov)
    cov = torch.where(ignored.unsqueeze(-1) | ignored.unsqueeze(-2), 0.0, each.cov)
    return each.mean + matvec(cholesky(cov), noise)


def _observed_space(module: Any) -> Space:
    space: Space = module.action_space if hasattr(module, "action_space") else module.system.sensor.space
    return space
