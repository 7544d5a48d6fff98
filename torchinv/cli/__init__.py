"""The `torchinv` command."""

from torchinv.cli.launch import main

__all__ = ["main"]
