"""Dynamics in continuous time: dx = f(x) dt + dB, where B has the process noise as its covariance per unit time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchinv.core.linalg import identity_like, matmul, sandwich
from torchinv.core.module import as_tensor
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import pad_dims
from torchinv.core.transforms import Affine, Transform
from torchinv.model.channel import Channel

State = Sequence[Tensor]


def runge_kutta(rate: Callable[[State, float], State], state: State, step: Tensor) -> State:
    """One classical fourth-order step. `rate` takes the state and the share of the step that has passed.

    `step` lines up with the leading axes of each tensor of the state.
    """

    def moved(slopes: State, share: float) -> State:
        return [part + share * pad_dims(step, part.ndim) * slope for part, slope in zip(state, slopes, strict=True)]

    stages = [rate(state, 0.0)]
    for share in (0.5, 0.5, 1.0):
        stages.append(rate(moved(stages[-1], share), share))
    return moved([a + 2 * (b + c) + d for a, b, c, d in zip(*stages, strict=True)], 1 / 6)


class ContinuousChannel(Channel):
    """A transition that integrates its function, the drift, in `substeps` Runge-Kutta steps."""

    substeps: int

    def expected(self, x: Tensor, at: Step) -> Tensor:
        for step, when in self._substeps(x, at):
            x = self._flow(x, step, when)
        return x

    def sample(self, x: Tensor, at: Step, actual: bool = False) -> Tensor:
        noise = self._drawn_from(actual)
        for step, when in self._substeps(x, at):
            # Half of the noise on each side of the flow makes the moments right to second order.
            scale = pad_dims(step / 2, x.ndim).sqrt()
            x = self._flow(x + scale * noise.sample(x, when(0.0)), step, when) + scale * noise.sample(x, when(1.0))
        return self.space.wrap(x)

    def push(self, transform: Transform, mean: Tensor, cov: Tensor, at: Step) -> Affine:
        """Integrate m' = E f and P' = F P + P F' + Q (Sarkka, 2007), with P kept as slope cov slope' + noise."""
        rates = Space(self.space.dim)  # an angle's rate is no angle
        state: State = mean, identity_like(cov).expand(*mean.shape, -1), mean.new_zeros(*mean.shape, self.space.dim)
        for step, when in self._substeps(mean, at):

            def rate(state: State, share: float, when: Callable[[float], Step] = when) -> State:
                value, slope, noise_cov = state
                now = when(share)
                drift = transform(lambda x: self._evaluate(x, now), value, sandwich(slope, cov) + noise_cov, rates)
                spread = matmul(drift.slope, noise_cov)
                return drift.value, matmul(drift.slope, slope), spread + spread.mT + self.noise.covariance(value, now)

            state = runge_kutta(rate, state, step)
        return Affine(self.space.wrap(state[0]), state[1], state[2])

    def _pushed_mean(self, transform: Transform, mean: Tensor, cov: Tensor, at: Step) -> Tensor:
        return self.push(transform, mean, cov, at).value

    def _flow(self, x: Tensor, step: Tensor, when: Callable[[float], Step]) -> Tensor:
        return runge_kutta(lambda state, share: [self._evaluate(state[0], when(share))], [x], step)[0]

    def _substeps(self, x: Tensor, at: Step) -> Iterator[tuple[Tensor, Callable[[float], Step]]]:
        """Each substep's length, and the step that the drift sees when a share of it has passed."""
        start = self._seen(at)
        step = torch.div(as_tensor("dt", start.dt), self.substeps)
        for index in range(self.substeps):

            def when(share: float, index: int = index) -> Step:
                return start if start.t is None else replace(start, t=start.t + (index + share) * step)

            yield step.to(x), when
