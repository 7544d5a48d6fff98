"""Guards output paths, and prints and stores the table of results."""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf
from rich import box
from rich.console import Console
from rich.table import Table

from torchinv.cli.settings import Settings
from torchinv.core.errors import InputError
from torchinv.core.filter import InverseFilter
from torchinv.data.writing import atomic
from torchinv.systems.trajectories import Trajectories
from torchinv.training.scoring import accuracy, run_filter, score

GUESS = "xhat = x"
RESULTS = ("best.ckpt", "last.ckpt", "metrics.json")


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


def label(inverse: InverseFilter) -> str:
    assumed = getattr(inverse, "assumed", None)
    return type(inverse).__name__ + ("" if assumed is None else f" assuming {type(assumed).__name__}")


@torch.no_grad()
def report(filters: list[InverseFilter], data: Trajectories, settings: Settings, folder: Path) -> dict[str, Any]:
    """Score each filter and the guess xhat = x on the same runs. Print the table and write metrics.json."""
    angles, groups = filters[0].space.angles, settings["data"]["groups"]
    rows: dict[str, dict[str, float]] = {}
    for inverse in filters:
        if label(inverse) not in rows:
            rows[label(inverse)] = score(run_filter(inverse, data, settings.seed), data, angles, groups)
    if guess := accuracy(data.x, data, angles, groups):
        rows[GUESS] = guess
    main = label(filters[0])
    metrics = {"filter": main, **rows[main], "runs": len(data), "redrawn": data.redrawn, "filters": rows}
    with atomic(folder / "metrics.json") as temporary:
        temporary.write_text(json.dumps(metrics, indent=2) + "\n")
    _print_table(rows, len(data))
    return metrics


def _print_table(rows: dict[str, dict[str, float]], runs: int) -> None:
    guess = rows.get(GUESS, {})
    # With groups, the overall RMSE would add up different units.
    errors = [name for name in guess if name != "rmse"] or list(guess)
    headings = {name: name.replace("rmse", "RMSE", 1).replace("_", " ", 1) for name in errors}
    headings |= {"nci": "NCI, dB"} if guess else {"action_log_likelihood": "Log-likelihood per step"}
    if any(scores.get("diverged") for scores in rows.values()):
        headings["diverged"] = "Diverged, left out"
    caption = "In brackets: as a share of the error of the guess xhat = x" if guess else "The runs have no labels"
    table = Table("Filter", title=f"Results on {runs} test runs", caption=caption, box=box.SIMPLE_HEAD)
    for heading in headings.values():
        table.add_column(heading, justify="right")

    def cell(name: str, value: float | None) -> str:
        if value is None:
            return "-"
        if name in errors:
            return f"{value:#.3g}" + (f" ({value / guess[name]:.2f})" if guess[name] else "")
        return str(value) if name == "diverged" else f"{value:.2f}"

    for filter_name, scores in rows.items():
        table.add_row(filter_name, *(cell(name, scores.get(name)) for name in headings))
    Console(width=max(shutil.get_terminal_size().columns, 80), markup=False).print(table)
