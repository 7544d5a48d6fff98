"""Building blocks of the proposal and observation models."""

from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import softplus

from torchinv.core.errors import require_count

# A floor on every learned standard deviation, on the unit scale, so that no density can become infinite.
MIN_STD = 1e-2


class Sizes(NamedTuple):
    """The sizes with which a learned filter builds its parts."""

    state: int  # components of x
    particle: int  # the scaled offset xhat - x, then the latent coordinates
    context: int  # what the memory hands to the networks at each step
    action: int  # components of a


class ConditionalMLP(nn.Module):
    """An MLP on each particle (*batch, N, inputs), given a context (*batch, context) that they all share."""

    def __init__(self, inputs: int, context: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        width = require_count("width", width)
        self.from_particle = nn.Linear(inputs, width, bias=False)
        # Applied once per run, not once per particle.
        self.from_context = nn.Linear(context, width)
        hidden = [m for _ in range(require_count("depth", depth) - 1) for m in (nn.Linear(width, width), nn.SiLU())]
        self.layers = nn.Sequential(nn.SiLU(), *hidden, nn.Linear(width, outputs))

    def forward(self, particles: Tensor, context: Tensor) -> Tensor:
        output: Tensor = self.layers(self.from_particle(particles) + self.from_context(context).unsqueeze(-2))
        return output


def as_std(raw: Tensor) -> Tensor:
    return softplus(raw) + MIN_STD
