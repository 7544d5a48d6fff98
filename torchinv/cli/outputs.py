"""Guards output paths, and writes the resolved config."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError
from torchinv.data.files import BINARY_SUFFIXES
from torchinv.data.writing import TEMPORARY_NAME, atomic

RESULTS = ("best.ckpt", "last.ckpt", "metrics.json", "pretrain/best.ckpt")


def output_file(settings: Settings, inputs: Iterable[Path] = ()) -> Path:
    path = settings.path("output")
    if path.is_dir():
        raise InputError(f"output must be a file, but {path} is a folder.")
    if path.exists() and not path.is_file():
        raise InputError(f"output must be a regular file, and {path} is not one.")
    if path.suffix.lower() in BINARY_SUFFIXES:
        raise InputError(f"output is written as text, so name it .csv or .tsv, not {path.suffix}.")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise InputError(f"output={path} is also an input. Choose another name.")
    if path.exists() and settings["overwrite"] is not True:
        raise InputError(f"{path} exists. Choose another output, or pass overwrite=true.")
    return path


def output_folder(settings: Settings, resuming: bool = False) -> Path:
    folder = settings.path("output_dir")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir must be a folder, but {folder} is a file.")
    earlier = [name for name in RESULTS if (folder / name).exists()]
    if earlier and settings["overwrite"] is not True and not resuming:
        choices = "overwrite=true" + (" or resume=true" if "resume" in settings.config else "")
        raise InputError(
            f"{folder} holds earlier results ({', '.join(earlier)}). Choose another output_dir, or pass {choices}."
        )
    config = folder / "config.yaml"
    # A run that failed early leaves its config behind, which is no result. Any other may be this run's input.
    if config.is_file() and b"\noverwrite:" not in config.read_bytes() and settings["overwrite"] is not True:
        raise InputError(f"{config} would be replaced. Choose another output_dir, or pass overwrite=true.")
    return folder


def clear_leftovers(folder: Path, replacing: bool) -> None:
    """Remove half-written files of a killed training and, when `replacing` a run, all that a resume could find."""
    patterns = [TEMPORARY_NAME.format(name="*.ckpt", process="*")]
    patterns += (
        ["tensorboard/events.out.tfevents.*", "metrics.json", "split.json", "last.ckpt", "best.ckpt"]
        if replacing
        else []
    )
    for stage in (folder, folder / "pretrain"):
        for file in [file for pattern in patterns for file in stage.glob(pattern)]:
            file.unlink()


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    with atomic(folder / "config.yaml") as temporary:
        OmegaConf.save(OmegaConf.create(dict(config)), temporary)
