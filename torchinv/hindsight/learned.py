"""The smoothers of the differentiable filters, which work on the samples' own scaled vectors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.driver import Options
from torchinv.core.ensemble import Ensemble
from torchinv.core.estimate import Estimate
from torchinv.core.hindsight import smoother_of
from torchinv.core.linalg import diagonal, safe_sqrt
from torchinv.core.particles import Lineage
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.hindsight.ensemble import Moved, Regression, regression
from torchinv.hindsight.particles import Cloud, ParticleSmoother, cloud_of, reweighed
from torchinv.hindsight.smoother import Smoother
from torchinv.learned.ensemble import LearnedEnsembleFilter
from torchinv.learned.mixture import has_mixture
from torchinv.learned.networks import MIN_STD
from torchinv.learned.particle import LearnedParticleFilter
from torchinv.learned.sampling import LearnedBelief, SamplingFilter
from torchinv.learned.scene import Samples


class Blended(NamedTuple):
    """The filter's estimate of a row, beside that of its samples alone."""

    mean: Tensor
    cov: Tensor
    gap: Tensor  # from the samples' own mean
    own_variances: Tensor
    discord: Tensor  # the squared gap in those variances, summed over the rows so far
    rows: Tensor


class Scaled(NamedTuple):
    vectors: Tensor
    origin: Tensor
    blended: Blended | None  # None without guesses


def _scaled(module: SamplingFilter, belief: LearnedBelief, last: Scaled | None) -> Scaled:
    vectors, origin = belief.cloud[0].vectors, belief.recalled.origin
    if belief.recalled.guessed is None:
        return Scaled(vectors, origin, None)
    both = module._summary(belief, keep_cov=True)
    own = module._of_samples(belief.cloud, module.scales.xhat(vectors, origin), keep_cov=True)
    gap, variances = module.space.wrap(both.mean - own.mean), _variances(module, own)
    discord = (gap.square() / variances).mean(-1, keepdim=True)
    rows = torch.ones_like(discord)
    if last is not None and last.blended is not None:
        discord, rows = discord + last.blended.discord, rows + last.blended.rows
    return Scaled(vectors, origin, Blended(both.mean, both.cov, gap, variances, discord, rows))


def _variances(module: SamplingFilter, own: Estimate) -> Tensor:
    return diagonal(own.cov) + (MIN_STD * module.offset.std).square()


def _summary(module: SamplingFilter, row: Scaled, cloud: Any, options: Options) -> Estimate:
    samples = cloud[0]
    own = module._of_samples(cloud, module.scales.xhat(samples.vectors, row.origin), True)
    estimate = module._finished(own, samples)
    if row.blended is not None:
        estimate = replace(estimate, **_with_guess(module, row.blended, own))
    return module._with_final_particles(estimate) if options.keep_particles else estimate


def _with_guess(module: SamplingFilter, filtered: Blended, smoothed: Estimate) -> dict[str, Tensor]:
    """The guesses see no later row, so the estimate takes over what the samples have learned from those.

    Samples that keep disagreeing with the blend are wrong about the present, and deserve as little trust on the past.
    """
    trust, variances = 1 / (1 + filtered.discord / filtered.rows), _variances(module, smoothed)
    shift = module.space.wrap(smoothed.mean - filtered.mean + filtered.gap)
    settled = trust * (1 - variances / filtered.own_variances).relu()
    # As a Gaussian prior's would, the pull of the guesses falls with the variance that is left.
    mean = filtered.mean + trust * shift - trust.square() * settled * filtered.gap
    left, added = safe_sqrt(1 - settled), trust * (variances - filtered.own_variances).relu()
    cov = filtered.cov * (left.unsqueeze(-1) * left.unsqueeze(-2)) + module._calibrated(added.diag_embed())
    return {"mean": module.space.wrap(mean), "cov": cov}


class LearnedParticleSmoother(ParticleSmoother):
    def step(
        self, belief: LearnedBelief, frame: Cloud, data: Sequence[Tensor], at: Step
    ) -> tuple[LearnedBelief, Cloud, Lineage]:
        return super().step(belief, frame, self.module._as_pair(data), at)

    def cloud(self, belief: LearnedBelief, last: Cloud | None) -> Cloud:
        row = _scaled(self.module, belief, None if last is None else last.points)
        # A mixture's latent coordinates are those of the parent, and would make neighbours of children in other modes.
        features = row.vectors[..., : self.module.sizes.labelled] if has_mixture(self.module) else row.vectors
        return cloud_of(belief.cloud, row, features, Space(0))

    def summary(self, frame: Cloud, insight: Tensor, options: Options) -> Estimate:
        return _summary(self.module, frame.points, reweighed(frame, Samples(frame.points.vectors), insight), options)


class LearnedEnsembleSmoother(Smoother):
    def start(self, belief: LearnedBelief) -> Scaled:
        return Scaled(belief.cloud.members.vectors, belief.recalled.origin, None)

    def step(
        self, belief: LearnedBelief, frame: Scaled, data: Sequence[Tensor], at: Step
    ) -> tuple[LearnedBelief, Scaled, Regression]:
        belief, forecasts = self.module._assimilate(belief, *self.module._as_pair(data), at)
        link = regression(frame.vectors, forecasts, Space(forecasts.shape[-1]))
        return belief, _scaled(self.module, belief, frame), link

    def newest(self, frame: Scaled) -> Moved:
        return Moved(frame.vectors, frame.vectors)

    def back(self, frame: Scaled, link: Regression, later: Moved) -> Moved:
        return link.members_given(later.carried, Space(frame.vectors.shape[-1]))

    def summary(self, frame: Scaled, insight: Moved, options: Options) -> Estimate:
        return _summary(self.module, frame, Ensemble(Samples(insight.shown), frame.origin[..., 0]), options)


smoother_of.register(LearnedParticleFilter, LearnedParticleSmoother)
smoother_of.register(LearnedEnsembleFilter, LearnedEnsembleSmoother)
