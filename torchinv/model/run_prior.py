"""To be written."""

from torchinv.core.module import Module


class RunPrior(Module):
    pass
