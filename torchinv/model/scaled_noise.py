"""A view of a filter whose process noise is a multiple of its system's."""

from copy import copy
from typing import TypeVar

from torch import Tensor, nn

from torchinv.core.step import Step
from torchinv.model.distributions import Distribution

Part = TypeVar("Part", bound=nn.Module)


class ScaledNoise(Distribution):
    """`unscaled` with `process_scale` times its covariance, around the same mean."""

    process_scale: Tensor

    def __init__(self, unscaled: Distribution, process_scale: Tensor | float) -> None:
        super().__init__()
        self.unscaled, self.dim = unscaled, unscaled.dim
        self.hold("process_scale", process_scale)

    @property
    def has_density(self) -> bool:
        return self.unscaled.has_density

    def expectation(self) -> Tensor:
        return self.unscaled.expectation()

    def covariance(self, like: Tensor, at: Step) -> Tensor:
        cov = self.unscaled.covariance(like, at)
        return self.precisely("process_scale", cov) * cov

    def sample(self, like: Tensor, at: Step) -> Tensor:
        mean = self.expectation()
        return mean + self.precisely("process_scale", like).sqrt() * (self.unscaled.sample(like, at) - mean)

    def log_prob(self, value: Tensor, observed: Tensor, at: Step) -> Tensor:
        mean, scale = self.expectation(), self.precisely("process_scale", value)
        log_density = self.unscaled.log_prob(mean + (value - mean) / scale.sqrt(), observed, at)
        return log_density - observed.sum(-1) * scale.log() / 2


def with_scaled_noise(module: Part, scale: Tensor | float) -> Part:
    """A filter that shares every number with `module`, so that fitting or converting one changes both."""
    system = module.get_submodule("system")
    dynamics = system.get_submodule("dynamics")
    noise = ScaledNoise(dynamics.noise, scale).to(system.zeros())  # type: ignore[arg-type, operator]
    return _with_child(module, "system", _with_child(system, "dynamics", _with_child(dynamics, "noise", noise)))


def _with_child(module: Part, name: str, child: nn.Module) -> Part:
    view = copy(module)
    view._modules = module._modules | {name: child}
    return view
