"""The files that training, evaluation and prediction write, and the guards that keep earlier ones."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from torchinv.core.errors import InputError
from torchinv.data.files import BINARY_SUFFIXES
from torchinv.data.splits import write_record
from torchinv.data.writing import TEMPORARY_NAME, atomic
from torchinv.training.checkpoint import Checkpoint, Origin, read_checkpoint

BEST, LAST, METRICS, SPLIT, CONFIG = "best.ckpt", "last.ckpt", "metrics.json", "split.json", "config.yaml"
PRETRAIN_FOLDER, TENSORBOARD, FIT = "pretrain", "tensorboard", "fit.csv"
RUN_PLOT, ERRORS_PLOT, CALIBRATION_PLOT, FIT_PLOT = "run.png", "errors.png", "calibration.png", "fit.png"
RESULT_PLOTS = (RUN_PLOT, ERRORS_PLOT, CALIBRATION_PLOT)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
RESULTS = (BEST, LAST, METRICS, FIT)


def require_free_file(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> Path:
    if path.is_dir():
        raise InputError(f"output must be a file, but {path} is a folder.")
    if path.exists() and not path.is_file():
        raise InputError(f"output must be a regular file, and {path} is not one.")
    if path.suffix.lower() in BINARY_SUFFIXES:
        raise InputError(f"output is written as text, so name it .csv or .tsv, not {path.suffix}.")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise InputError(f"output={path} is also an input. Choose another name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another output, or pass overwrite=true.")
    return path


def require_free_picture(path: Path, overwrite: bool, others: Iterable[Path]) -> Path:
    if path.suffix.lower() not in PICTURE_SUFFIXES or (path.exists() and not path.is_file()):
        raise InputError(f"plot must name a {', '.join(PICTURE_SUFFIXES)} file, as in plot=run.png. Got {path}.")
    if any(path.resolve() == other.resolve() for other in others):
        raise InputError(f"plot={path} is also an input or the output. Choose another name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another plot, or pass overwrite=true.")
    return path


def results_in(folder: Path) -> list[str]:
    return [name for name in (*RESULTS, f"{PRETRAIN_FOLDER}/{BEST}") if (folder / name).exists()]


def require_free_folder(folder: Path, overwrite: bool, resuming: bool | None = None) -> Path:
    """`resuming` is None where there is no such choice."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir must be a folder, but {folder} is a file.")
    if (earlier := results_in(folder)) and not overwrite and not resuming:
        choices = "overwrite=true" + ("" if resuming is None else " or resume=true")
        raise InputError(
            f"{folder} holds earlier results ({', '.join(earlier)}). Choose another output_dir, or pass {choices}."
        )
    # A run that failed early leaves its config behind, which is no result. Any other may be this run's input.
    if (folder / CONFIG).is_file() and b"\noverwrite:" not in (folder / CONFIG).read_bytes() and not overwrite:
        raise InputError(f"{folder / CONFIG} would be replaced. Choose another output_dir, or pass overwrite=true.")
    return folder


def checkpoint_to_resume(folder: Path) -> Checkpoint | None:
    """None if the training has saved nothing yet."""
    saved = (stage / name for stage in (folder, folder / PRETRAIN_FOLDER) for name in (LAST, BEST))
    found = next(filter(Path.exists, saved), None)
    if found == folder / BEST and (folder / METRICS).exists():
        raise InputError(f"Cannot resume: {folder} has a finished training, but no {LAST}.")
    return None if found is None else read_checkpoint(found)


def begin_training(folder: Path, origin: Origin, replacing: bool) -> None:
    """Remove half-written files of a killed training and, when `replacing` a run, all that a resume could find.

    Then write for people what the checkpoints will record.
    """
    patterns = [TEMPORARY_NAME.format(name="*.ckpt", process="*")]
    patterns += [f"{TENSORBOARD}/events.out.tfevents.*", SPLIT, *RESULTS, *RESULT_PLOTS] if replacing else []
    for stage in (folder, folder / PRETRAIN_FOLDER):
        for file in [file for pattern in patterns for file in stage.glob(pattern)]:
            file.unlink()
    if origin.config and origin.builds:
        write_config(folder, origin.config)
    if origin.split:
        write_record(folder / SPLIT, origin.split)


class _Dumper(yaml.SafeDumper):
    """Quotes text such as 1e3, which Hydra would read as a number."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[\d_.]+[eE][-+]?\d+$"), list("-+.0123456789")
)


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    # Through JSON, or YAML would write a list that occurs twice as an alias.
    text = yaml.dump(json.loads(json.dumps(config)), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    with atomic(folder / CONFIG) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_metrics(folder: Path, scores: Mapping[str, Any]) -> None:
    with atomic(folder / METRICS) as temporary:
        temporary.write_text(json.dumps(scores, indent=2) + "\n")
