"""Guards output paths, and writes the resolved config."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError
from torchinv.data.writing import atomic

RESULTS = ("best.ckpt", "last.ckpt", "metrics.json", "pretrain/best.ckpt")


def output_file(settings: Settings, inputs: Iterable[Path] = ()) -> Path:
    path = settings.path("output")
    if path.is_dir():
        raise InputError(f"output must be a file, but {path} is a folder.")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise InputError(f"output={path} is also an input. Choose another name.")
    if path.exists() and settings["overwrite"] is not True:
        raise InputError(f"{path} exists. Choose another output, or pass overwrite=true.")
    return path


def output_folder(settings: Settings) -> Path:
    folder = settings.path("output_dir")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir must be a folder, but {folder} is a file.")
    earlier = [name for name in RESULTS if (folder / name).exists()]
    if earlier and settings["overwrite"] is not True:
        raise InputError(
            f"{folder} holds earlier results ({', '.join(earlier)}). Choose another output_dir, or pass overwrite=true."
        )
    return folder


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    with atomic(folder / "config.yaml") as temporary:
        OmegaConf.save(OmegaConf.create(dict(config)), temporary)
