import pytest
import torch

from helpers import QUICK, cli


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The output folder of a very short default training."""
    folder = tmp_path_factory.mktemp("trained")
    cli("train", *QUICK, f"output_dir={folder}")
    return folder
