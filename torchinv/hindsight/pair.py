"""The Kalman equations on square roots, for a row's state together with the standardised error of the row before."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.core import kalman
from torchinv.core.correntropy import Robustness
from torchinv.core.factor import EPSILON, Factor
from torchinv.core.kalman import GaussianBelief
from torchinv.core.linalg import cholesky, diagonal, identity_like, matmul, matvec, regression, whitener
from torchinv.core.shortcuts import is_plain, once, surely, surely_finite
from torchinv.core.space import Space
from torchinv.core.transforms import Affine


class Rooted(NamedTuple):
    """mean + root N(0, I), in float64."""

    mean: Tensor  # (*batch, d)
    root: Tensor  # (*batch, d, d)


class Reverse(NamedTuple):
    """e = offset + slope e' + root N(0, I)."""

    offset: Tensor
    slope: Tensor
    root: Tensor


@dataclass(frozen=True)
class Pair:
    """A Gaussian over the state and the last row's e. It takes models of the state, each made `about` some point."""

    belief: GaussianBelief
    space: Space

    @classmethod
    def of(cls, frame: Rooted, space: Space) -> "Pair":
        root = once(frame.root)
        both = Factor(torch.cat([root, identity_like(root).expand_as(root)], -2))
        return cls(GaussianBelief(pad(frame.mean, (0, space.dim)), both, torch.zeros_like(frame.mean[..., 0])), space)

    @property
    def root(self) -> Tensor:
        return once(Factor.of(self.belief.cov).root)

    def moved(self, transition: Affine, about: Tensor) -> "Pair":
        dim, slope, noise_cov = self.space.dim, once(transition.slope), once(transition.noise_cov)
        mean = torch.cat([self._value(transition, about), self.belief.mean[..., dim:]], -1)
        slope = pad(slope, (0, dim, 0, dim)) + pad(identity_like(slope), (dim, 0, dim, 0))
        carried, (noise, is_faithful) = Factor(matmul(slope, self.root)), _root_of(noise_cov)
        cov = None if is_faithful else carried + pad(noise_cov, (0, dim, 0, dim))
        # A rule's negative weight can leave a noise that is not quite a covariance. The root drops that part.
        if cov is None or not surely_finite(cov.root):
            cov = carried + Factor(pad(noise, (0, 0, 0, dim)))
        return Pair(self.belief._replace(mean=mean, cov=cov), self.space)

    def seen(
        self,
        sensor: Affine,
        about: Tensor,
        observation: Tensor,
        space: Space,
        correntropy: Robustness | None = None,
        free: Tensor | None = None,
    ) -> "Pair":
        """Given an `observation` in `space`. The state may have moved any distance along the columns of `free`."""
        dim = self.space.dim
        sensor = Affine(self._value(sensor, about), pad(once(sensor.slope), (0, dim)), sensor.noise_cov)
        innovation, observed = space.residual(observation, sensor.value)
        part = kalman.observed_part(sensor, observed)
        noise, is_faithful = _root_of(part.noise_cov)
        if is_faithful and correntropy is None and free is None:
            return self._updated(matmul(part.slope, self.root), noise, innovation)
        result = kalman.condition(self.belief, sensor, observation, (Space(2 * dim), space), correntropy)
        if free is None:
            return Pair(result.belief, self.space)
        sensor, free, white = part, pad(free, (0, 0, 0, dim)), result.innovation
        reach = sensor.slope @ free
        standard = (white.matrix @ reach).mT
        information = whitener(Factor(standard))
        is_determined = (diagonal(information.factor) != 0).all(-1)[..., None, None]
        fit = information.matrix.mT @ (information.matrix @ standard) @ white.matrix * is_determined
        gain = result.gain + (free - result.gain @ reach) @ fit
        cov = kalman.joseph(identity_like(sensor.slope) - gain @ sensor.slope, self.belief.cov, gain, sensor.noise_cov)
        return Pair(self.belief._replace(mean=self.belief.mean + matvec(gain, innovation), cov=cov), self.space)

    def _updated(self, outputs: Tensor, noise: Tensor, innovation: Tensor) -> "Pair":
        """`kalman.condition` given the roots of the noiseless output and of the noise, which saves most of its time."""
        root, size = self.root, innovation.shape[-1]
        both = Factor(torch.cat([outputs, root.expand(*outputs.shape[:-2], -1, -1)], -2))
        gain, _ = regression(both + Factor(pad(noise, (0, 0, 0, root.shape[-2]))), size)
        cov = Factor(root - matmul(gain, outputs)) + Factor(matmul(gain, noise))
        return Pair(self.belief._replace(mean=self.belief.mean + matvec(gain, innovation), cov=cov), self.space)

    def parted(self) -> tuple[Rooted, Reverse]:
        dim, mean = self.space.dim, self.belief.mean
        lower = Factor(self.root).triangular().expand(*mean.shape, -1)
        frame = Rooted(self.space.wrap(mean[..., :dim]), lower[..., :dim, :dim])
        return frame, Reverse(mean[..., dim:], lower[..., dim:, :dim], lower[..., dim:, dim:])

    def _value(self, model: Affine, about: Tensor) -> Tensor:
        return model.value + matvec(model.slope, self.space.wrap(self.belief.mean[..., : self.space.dim] - about))


def _root_of(noise_cov: Tensor) -> tuple[Tensor, bool]:
    """A root, and whether it is right to rounding, derivatives included. That of a singular matrix may not be."""
    root = cholesky(noise_cov := once(noise_cov))
    if surely(diagonal(root) > 0):
        return root, True
    scales = diagonal(noise_cov).detach().sqrt()
    error = (root @ root.mT - noise_cov).detach().abs()
    return root, is_plain(noise_cov) and surely(error <= 64 * EPSILON * scales.unsqueeze(-1) * scales.unsqueeze(-2))
