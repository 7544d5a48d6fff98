"""Learned transitions and proposals: where a particle goes next."""

from abc import ABC, abstractmethod

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import pad

from torchinv.core.errors import InputError
from torchinv.core.linalg import matvec, normal_log_prob, whitener
from torchinv.core.tensors import normal_like
from torchinv.learned.flow import Completed, SplineFlow
from torchinv.learned.networks import ConditionalMLP, Sizes, as_std, mlp, persist
from torchinv.learned.scene import Samples, Scene

MAX_LOG_SPREAD = 3.0


class Proposal(nn.Module, ABC):
    """Moves the particles. Derive from it where a plain module, which sees only the context, is not enough."""

    guided = False
    """Whether it looks at the current action."""

    @abstractmethod
    def propose(self, samples: Samples, scene: Scene) -> tuple[Samples, Tensor | float]:
        """The next samples, and for each the log of its density under the transition over that under this draw."""

    def start(self, samples: Samples, generator: Generator | None) -> Samples:
        """The samples at step 0, given standard normal vectors."""
        return samples


class Guide(ConditionalMLP):
    """How the current action changes a proposal's parameters. It gives zeros where no action was observed."""

    def __init__(self, sizes: Sizes, outputs: int, width: int, depth: int) -> None:
        super().__init__(sizes.particle, sizes.context + 2 * sizes.action, outputs, width, depth)
        self.quiet()

    def change(self, particles: Tensor, scene: Scene) -> Tensor:
        output: Tensor = self(particles, torch.cat([scene.context, scene.marked_action], -1))
        return output * scene.observed.any(-1)[..., None, None]


class DensityProposal(Proposal):
    """A transition with a density, so that it can be guided, and can be trained on labels."""

    guide: Guide | None

    @abstractmethod
    def forward(self, particles: Tensor, context: Tensor, generator: Generator | None = None) -> Tensor:
        """Draws (*batch, N, particle) from the transition, given the old ones and the context (*batch, context)."""

    @abstractmethod
    def follow(self, particles: Tensor, scene: Scene, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Draws whose leading coordinates are the `labels` (*batch, 1, labelled) where those are not NaN.

        Also gives the labels' log-density under the transition, plus a term that fits the guide to them.
        """

    @abstractmethod
    def _guided(self, guide: Guide, particles: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        """Draws given the action, and their log density ratio."""

    def propose(self, samples: Samples, scene: Scene) -> tuple[Samples, Tensor | float]:
        if self.guide is None:
            return Samples(self(samples.vectors, scene.context, scene.at.generator)), 0.0
        vectors, log_ratio = self._guided(self.guide, samples.vectors, scene)
        return Samples(vectors), log_ratio


class AffineProposal(DensityProposal):
    """An affine map of standard normal noise. The guide shifts and scales that noise, which sets the ratio."""

    def __init__(self, sizes: Sizes, guided: bool, width: int, depth: int) -> None:
        super().__init__()
        self.guided, self.guide = guided, Guide(sizes, 2 * sizes.particle, width, depth) if guided else None

    @abstractmethod
    def _push(self, particles: Tensor, context: Tensor, noise: Tensor) -> Tensor: ...

    @abstractmethod
    def _complete(self, particles: Tensor, context: Tensor, noise: Tensor, labels: Tensor, given: Tensor) -> Completed:
        """Like `_push`, with the `given` coordinates set to those of `labels`."""

    def forward(self, particles: Tensor, context: Tensor, generator: Generator | None = None) -> Tensor:
        return self._push(particles, context, normal_like(particles, generator))

    def follow(self, particles: Tensor, scene: Scene, labels: Tensor) -> tuple[Tensor, Tensor]:
        labels = pad(labels, (0, particles.shape[-1] - labels.shape[-1]), value=torch.nan)
        noise, given = normal_like(particles, scene.at.generator), ~labels.isnan()
        moved = self._complete(particles, scene.context, noise, labels.nan_to_num(), given)
        if self.guide is None:
            return moved.values, moved.log_density
        noise, (mean, std) = moved.noise.detach(), _noise_moments(self.guide.change(particles, scene))
        gain = (normal_log_prob((noise - mean) / std, std) - normal_log_prob(noise)).sum(-1)
        return moved.values, moved.log_density + gain * given.any(-1)

    def _guided(self, guide: Guide, particles: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        standard, (mean, std) = (
            normal_like(particles, scene.at.generator),
            _noise_moments(guide.change(particles, scene)),
        )
        noise = mean + std * standard
        log_ratio = ((standard.square() - noise.square()) / 2 + std.log()).sum(-1)
        return self._push(particles, scene.context, noise), log_ratio


class GaussianProposal(AffineProposal):
    """A diagonal Gaussian transition whose mean and spread come from an MLP.

    Args:
        width, depth: The size and the number of hidden layers.
        guided: Draw in the light of the current action. The weights then carry the density ratio.
    """

    def __init__(self, sizes: Sizes, width: int = 64, depth: int = 2, guided: bool = False) -> None:
        super().__init__(sizes, guided, width, depth)
        self.network = ConditionalMLP(sizes.particle, sizes.context, 3 * sizes.particle, width, depth)

    def _push(self, particles: Tensor, context: Tensor, noise: Tensor) -> Tensor:
        keep, drive, spread = self.network(particles, context).chunk(3, -1)
        return persist(particles, keep, drive) + as_std(spread) * noise

    def _complete(self, particles: Tensor, context: Tensor, noise: Tensor, labels: Tensor, given: Tensor) -> Completed:
        keep, drive, spread = self.network(particles, context).chunk(3, -1)
        mean, std = persist(particles, keep, drive), as_std(spread)
        noise = torch.where(given, (labels - mean) / std, noise)
        return Completed(mean + std * noise, noise, (normal_log_prob(noise, std) * given).sum(-1))


class JointProposal(AffineProposal):
    """A joint Gaussian over xhat and the attacker's measurement y, in the form p(y | x) p(xhat | last xhat, y).

    y depends on the context alone, and its noise moves xhat through a learned gain. The filter needs a
    `measurement_dim`. The arguments are those of `GaussianProposal`.
    """

    def __init__(self, sizes: Sizes, width: int = 64, depth: int = 2, guided: bool = False) -> None:
        super().__init__(sizes, guided, width, depth)
        if not sizes.measurement:
            raise InputError("JointProposal draws the attacker's measurement. Give its size as measurement_dim.")
        self.sizes, own = sizes, sizes.particle - sizes.measurement
        self.outputs = [own, own, own, own * sizes.measurement]
        self.network = ConditionalMLP(own, sizes.context, sum(self.outputs), width, depth)
        self.sensor = mlp(sizes.context, 2 * sizes.measurement, width, 1)

    def _push(self, particles: Tensor, context: Tensor, noise: Tensor) -> Tensor:
        mean, factor = self._moments(particles, context)
        return mean + matvec(factor, noise)

    def _complete(self, particles: Tensor, context: Tensor, noise: Tensor, labels: Tensor, given: Tensor) -> Completed:
        mean, factor = self._moments(particles, context)
        white = whitener(factor @ factor.mT, given)
        # Matheron's rule: this correction turns a draw of the noise into a draw given the labels.
        noise = noise + matvec(white.divide(factor.mT), labels - mean - matvec(factor, noise))
        return Completed(mean + matvec(factor, noise), noise, white.log_prob(labels - mean))

    def _moments(self, particles: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and a factor of the covariance."""
        first, last = self.sizes.state, self.sizes.labelled

        def with_y(own: Tensor, y: Tensor) -> Tensor:
            return torch.cat([own[..., :first], y.expand(*own.shape[:-1], -1), own[..., first:]], -1)

        own = torch.cat([particles[..., :first], particles[..., last:]], -1)
        keep, drive, spread, gain = self.network(own, context).split(self.outputs, -1)
        y_mean, y_spread = self.sensor(context).unsqueeze(-2).chunk(2, -1)
        gain = with_y(gain.unflatten(-1, (last - first, -1)), gain.new_zeros(last - first)).mT
        factor = torch.diag_embed(as_std(with_y(spread, y_spread))) + pad(gain, (first, particles.shape[-1] - last))
        return with_y(persist(own, keep, drive), y_mean), factor


class FlowProposal(DensityProposal):
    """A conditional spline flow, for an attacker whose next estimate has several modes or heavy tails.

    Its guide reshapes the whole flow, and so can move weight between modes. The latent coordinates get no noise:
    they summarise the particle's own path. `bins` is the number of pieces of each spline. The other arguments are
    those of `GaussianProposal`.
    """

    def __init__(self, sizes: Sizes, width: int = 64, depth: int = 2, guided: bool = False, bins: int = 12) -> None:
        super().__init__()
        self.flow = SplineFlow(sizes.labelled, bins, width)
        self.outputs = [self.flow.condition_dim, sizes.particle, sizes.particle - sizes.labelled]
        self.network = ConditionalMLP(sizes.particle, sizes.context, sum(self.outputs), width, depth)
        self.guided, self.guide = guided, Guide(sizes, self.flow.condition_dim, width, depth) if guided else None

    def forward(self, particles: Tensor, context: Tensor, generator: Generator | None = None) -> Tensor:
        conditions, kept, drive = self._conditions(particles, context)
        return kept + torch.cat([self.flow.push(conditions, self._noise(particles, generator)), drive], -1)

    def follow(self, particles: Tensor, scene: Scene, labels: Tensor) -> tuple[Tensor, Tensor]:
        conditions, kept, drive = self._conditions(particles, scene.context)
        change = torch.where(labels.isnan(), torch.nan, labels.nan_to_num() - kept[..., : self.flow.dim])
        noise = self._noise(particles, scene.at.generator)
        values, _, log_density = self.flow.complete(conditions, noise, change)
        if self.guide is not None:
            guided = conditions.detach() + self.guide.change(particles, scene)
            log_density = log_density + self.flow.complete(guided, noise, change.detach()).log_density
        return kept + torch.cat([values, drive], -1), log_density

    def _guided(self, guide: Guide, particles: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        conditions, kept, drive = self._conditions(particles, scene.context)
        noise = self._noise(particles, scene.at.generator)
        values, _, log_density = self.flow.draw(conditions + guide.change(particles, scene), noise)
        log_ratio = self.flow.complete(conditions, noise, values).log_density - log_density
        return kept + torch.cat([values, drive], -1), log_ratio

    def _conditions(self, particles: Tensor, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        conditions, keep, drive = self.network(particles, context).split(self.outputs, -1)
        return conditions, keep.sigmoid() * particles, drive

    def _noise(self, particles: Tensor, generator: Generator | None) -> Tensor:
        return normal_like(particles[..., : self.flow.dim], generator)


def _noise_moments(change: Tensor) -> tuple[Tensor, Tensor]:
    mean, spread = change.chunk(2, -1)
    return mean, (MAX_LOG_SPREAD * (spread / MAX_LOG_SPREAD).tanh()).exp()
