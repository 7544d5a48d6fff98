"""Parses the command line with Hydra, and runs the command."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchinv.cli.messages import any_encoding, short_errors, short_warnings
from torchinv.cli.settings import Settings, filled
from torchinv.cli.usage import COMMANDS, OVERVIEW, command_help
from torchinv.core.errors import InputError

PACKAGE = Path(__file__).parents[1]
# A wheel has the configs inside the package, and a checkout beside it.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
LINEUPS = {"forward": "attackers", "inverse": "defenders"}
PATH_KEYS = ("output_dir", "output", "input", "checkpoint", "data.path")


@any_encoding()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run `torchinv` with `arguments`, by default those of the process."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(OVERVIEW)
    elif command not in COMMANDS:
        sys.exit(f"error: unknown command '{command}'. Choose from: {', '.join(COMMANDS)}.")
    elif {"-h", "--help"}.intersection(rest):
        print(command_help(command, CONFIGS))
    else:
        with short_errors(command):
            _launch(command, _prepared(command, rest))


def _launch(command: str, arguments: list[str]) -> None:
    def task(config: DictConfig) -> None:
        # Hydra names the job of a sweep that failed. After a single run, that line would only be noise.
        in_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
        with nullcontext() if in_sweep else short_errors(command), short_warnings():
            importlib.import_module(f"torchinv.cli.{command}").run(_settings(command, config))

    # Hydra reads sys.argv, and raises its errors instead of printing them only under HYDRA_FULL_ERROR.
    with (
        patch.object(sys, "argv", [f"torchinv {command}", *arguments]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        short_warnings(),
    ):
        hydra.main(str(CONFIGS), command, version_base="1.3")(task)()


def _settings(command: str, config: DictConfig) -> Settings:
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"Give {' and '.join(f'{key}=' for key in missing)}. See torchinv {command} --help.")
    values: Any = OmegaConf.to_container(config, resolve=True)
    defaults: Any = OmegaConf.to_container(hydra.compose(command), resolve=True)
    _point_out_typos(values, defaults)
    values, job = filled(values, defaults), HydraConfig.get()
    if job.mode == RunMode.MULTIRUN and "output_dir" in values:
        values["output_dir"] = str(Path(str(values["output_dir"]), str(job.job.num)))
    return Settings(values, [_key(override) for override in job.overrides.task])


def _point_out_typos(values: Any, defaults: Any) -> None:
    """Hydra accepts any new key from a config file or after a +. Some are helpers, so only near misses count."""
    for section in ("", "data", "optimizer"):
        given, known = (config[section] if section else config for config in (values, defaults))
        for key in sorted(given.keys() - known.keys(), key=str):
            for match in get_close_matches(str(key), known, n=1, cutoff=0.75):
                warnings.warn(f"The setting '{key}' has no effect. Did you mean '{match}'?", stacklevel=1)


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _prepared(command: str, arguments: list[str]) -> list[str]:
    """Quote paths, which Hydra's grammar would parse, and spell out the two shorthands.

    data.path implies data=logs. In evaluate, forward=a,b and inverse=a,b list the attackers and defenders.
    """
    keys = {_key(argument) for argument in arguments}
    prepared = ["data=logs"] if "data.path" in keys and not keys & {"data", "experiment", "checkpoint"} else []
    sweeping = bool(keys & {"-m", "--multirun"})
    if sweeping and keys & {"-c", "--cfg"}:
        raise InputError("--cfg shows the settings of one job. Leave out -m, and give each setting one value.")
    for argument in arguments:
        key, _, value = argument.partition("=")
        is_plain_path = key in PATH_KEYS and value not in ("", "null") and value[0] not in "'\"" and "${" not in value
        if is_plain_path and not sweeping:
            argument = f"{key}={QuotedString(str(Path(value).expanduser()), Quote.single).with_quotes()}"
        elif command == "evaluate" and key in LINEUPS and "," in value and not sweeping:
            argument = f"{LINEUPS[key]}=[{value.strip('[]')}]"
        elif key == "trainer.strategy":  # Programs that add it with a + keep it out of trainer/default.yaml.
            argument = f"++{argument}"
        prepared.append(argument)
    # Hydra needs its overrides in one block, so flags go after them.
    flags_start = next((i for i, argument in enumerate(prepared) if argument.startswith("-")), len(prepared))
    implied, given = prepared[:flags_start], prepared[flags_start:]
    later = [argument for argument in given if "=" in argument and not argument.startswith("-")]
    return implied + later + [argument for argument in given if argument not in later]
