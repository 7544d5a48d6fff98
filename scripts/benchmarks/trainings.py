"""Runs `torchinv train` on one core, and remembers what is finished, for the scripts that compare trainings."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf

from torchinv.cli.arguments import key_of, prepared
from torchinv.cli.settings import CONFIGS
from torchinv.data.writing import atomic

UNATTENDED = ("baselines=[]", "trainer.enable_progress_bar=false", "overwrite=true")
_HYDRA = threading.Lock()  # Its state is global.


class TrainingError(Exception):
    pass


def merged(*overrides: str) -> list[str]:
    """Of two that set the same key, the later one counts."""
    return list({key_of(word): word for word in overrides}.values())


def resolved(overrides: Sequence[str]) -> dict[str, Any]:
    """Every setting of a training, so that a changed default counts as a change."""
    with _HYDRA, hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = hydra.compose("train", prepared("train", merged(*overrides, "output_dir=null")).words)
        values: Any = OmegaConf.to_container(config, resolve=True)
    return dict(values)


def recalled(path: Path, key: Any = None) -> dict[str, Any] | None:
    """The record at `path`, unless it was made under another `key`."""
    record = json.loads(path.read_text()) if path.exists() else None
    return record if record and (key is None or is_current(record, key)) else None


def is_current(record: dict[str, Any], key: Any) -> bool:
    return json.dumps(record["key"], sort_keys=True) == json.dumps(key, sort_keys=True)


def recorded(path: Path, key: Any, **values: Any) -> dict[str, Any]:
    record = {**values, "key": key}
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(record, indent=1) + "\n")
    return record


def train(folder: Path, overrides: Sequence[str], again: bool = False) -> dict[str, Any]:
    """Its "seconds" and "cpu_seconds". A finished training in `folder` with the same settings is not repeated."""
    key, path, log = resolved(overrides), folder / "training.json", folder.with_name(f"{folder.name}.log")
    if not again and (record := recalled(path, key)):
        return record
    path.unlink(missing_ok=True)  # Its checkpoint is about to be replaced.
    log.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "torchinv", "train", *merged(*UNATTENDED, *overrides, f"output_dir={folder}")]
    start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, env=environment) as child:
        _, status, usage = os.wait4(child.pid, 0)  # this child's own time, whatever runs beside it
    if status:
        last = " ".join(log.read_text().strip().splitlines()[-1:])
        raise TrainingError(f"The training failed, see {log}. {last}")
    return recorded(path, key, seconds=time.perf_counter() - start, cpu_seconds=usage.ru_utime + usage.ru_stime)
