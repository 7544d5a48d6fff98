"""To be written."""

from torchinv.core.module import Module


class Grouped(Module):
    pass
