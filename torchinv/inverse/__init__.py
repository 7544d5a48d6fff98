"""Known-model inverse filters, one file per family. Internal: `torchinv` exports the public names."""
