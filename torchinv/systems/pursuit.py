"""To be written."""

from torchinv.core.module import Module


class Pursuit(Module):
    pass
