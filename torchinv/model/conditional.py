"""To be written."""

from torchinv.core.module import Module


class Conditional(Module):
    pass
