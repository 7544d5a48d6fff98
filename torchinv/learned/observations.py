"""Learned observation models: what action a particle would cause."""

from torch import Tensor, nn

from torchinv.learned.networks import ConditionalMLP, Sizes, as_std


class GaussianObservation(nn.Module):
    """A diagonal Gaussian over the scaled action, whose mean and spread come from an MLP.

    `width` and `depth` are the size and the number of hidden layers.
    """

    def __init__(self, sizes: Sizes, width: int = 32, depth: int = 2) -> None:
        super().__init__()
        self.network = ConditionalMLP(sizes.state + sizes.particle, sizes.context, 2 * sizes.action, width, depth)

    def forward(self, features: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The action's mean and standard deviation, each (*batch, N, action).

        `features` (*batch, N, state + particle) holds each particle's scaled xhat, then the particle itself.
        """
        mean, spread = self.network(features, context).chunk(2, -1)
        return mean, as_std(spread)
