"""Dynamics in which the process noise is an argument of f."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from torchinv.core.step import Step
from torchinv.core.transforms import Affine, Transform
from torchinv.model.channel import Channel
from torchinv.model.equation import situated


class NonAdditiveChannel(Channel):
    """output = function(x, w), with the noise w inside the function. Only a transition can be one."""

    def measure(self, x: Tensor, at: Step, angles: Iterable[int], state_angles: Sequence[int]) -> None:
        self.noise_dim = self.noise.dim or x.shape[-1]
        super().measure(x, situated(at, w=self._noise_like(x)), angles, state_angles)

    def expected(self, x: Tensor, at: Step) -> Tensor:
        return self._with(x, self._noise_like(x) + self.noise.expectation(), at)

    def sample(self, x: Tensor, at: Step, actual: bool = False) -> Tensor:
        return self.space.wrap(self._with(x, self._drawn_from(actual).sample(self._noise_like(x), self._seen(at)), at))

    def push(self, transform: Transform, mean: Tensor, cov: Tensor, at: Step) -> Affine:
        self._point_out_wrapping(transform, cov, at)
        noise = self.noise.expectation(), self.noise_cov(mean, at)
        model = transform.with_noise(lambda x, w: self._with(x, w, at), (mean, cov), noise, self.raw_space)
        return model._replace(value=self.space.wrap(model.value))

    def _pushed_mean(self, transform: Transform, mean: Tensor, cov: Tensor, at: Step) -> Tensor:
        return self.push(transform, mean, cov, at).value

    def input_dim(self, state_dim: int) -> int:
        return state_dim + self.noise_dim

    def _with(self, x: Tensor, w: Tensor, at: Step) -> Tensor:
        return self._unless_still(self._evaluate(x, situated(self._seen(at), w=w)), x, at)

    def _noise_like(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand(*x.shape[:-1], self.noise_dim)
