"""Learned transitions: where a particle goes next."""

from torch import Generator, Tensor, nn

from torchinv.core.tensors import normal_like
from torchinv.learned.networks import ConditionalMLP, Sizes, as_std


class GaussianProposal(nn.Module):
    """Draws the next particle from a diagonal Gaussian whose mean and spread come from an MLP.

    It ignores the current action, so it is also the model's transition and the weights need no density ratio.
    `width` and `depth` are the size and the number of hidden layers.
    """

    def __init__(self, sizes: Sizes, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.network = ConditionalMLP(sizes.particle, sizes.context, 3 * sizes.particle, width, depth)

    def forward(self, particles: Tensor, context: Tensor, generator: Generator | None = None) -> Tensor:
        """New particles (*batch, N, particle) from the old ones and the context (*batch, context)."""
        keep, drive, spread = self.network(particles, context).chunk(3, -1)
        # The gate lets slow offsets persist, and keeps the recursion stable on runs of any length.
        moved: Tensor = keep.sigmoid() * particles + drive
        return moved + as_std(spread) * normal_like(particles, generator)
