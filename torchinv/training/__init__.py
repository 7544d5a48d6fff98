"""Training, scoring and saving filters. Lightning is imported only once a name that needs it is used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchinv.training.checkpoint import load, save

if TYPE_CHECKING:
    from torchinv.training.data_module import RunsDataModule
    from torchinv.training.evaluation import evaluate
    from torchinv.training.prediction import predict
    from torchinv.training.pretraining import Pretraining
    from torchinv.training.procedure import train
    from torchinv.training.task import FilterTask

__all__ = ["FilterTask", "Pretraining", "RunsDataModule", "evaluate", "load", "predict", "save", "train"]

_HOMES = {
    "FilterTask": "task",
    "Pretraining": "pretraining",
    "RunsDataModule": "data_module",
    "evaluate": "evaluation",
    "predict": "prediction",
    "train": "procedure",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
