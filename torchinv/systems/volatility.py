"""To be written."""

from torchinv.core.module import Module


class StochasticVolatility(Module):
    pass
