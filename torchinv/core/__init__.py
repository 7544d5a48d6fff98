"""Numerical kernels, the filter base and its driver. Internal: `torchinv` exports the public names."""
