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


@pytest.fixture
def brief_trainings(tmp_path, monkeypatch):
    """Works in an empty folder, where every Lightning trainer stops after one step."""
    from lightning import Trainer

    start = Trainer.__init__
    monkeypatch.setattr(Trainer, "__init__", lambda trainer, **options: start(trainer, **options | {"max_steps": 1}))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unrendered(monkeypatch):
    """The pictures of trainings and evaluations are put together but not saved, which is most of their time."""
    monkeypatch.setattr("torchinv.training.pictures.save_figure", lambda figure, path: path)
