"""Parses the command line with Hydra, runs the command, and turns errors into short messages."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchinv.cli.settings import Settings
from torchinv.cli.usage import COMMANDS, OVERVIEW, command_help
from torchinv.core.errors import DivergenceError, InputError

PACKAGE = Path(__file__).parents[1]
# A wheel has the configs inside the package, and a checkout beside it.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
LINEUPS = {"forward": "attackers", "inverse": "defenders"}
PATH_KEYS = ("output_dir", "output", "input", "checkpoint", "data.path")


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
        with _short_errors(command):
            _launch(command, _prepared(command, rest))


@contextmanager
def _short_errors(command: str) -> Iterator[None]:
    try:
        yield
    except (InputError, DivergenceError, OSError, HydraException, OmegaConfBaseException, YAMLError) as error:
        sys.exit(f"error: {_describe(error, command)}")


def _launch(command: str, arguments: list[str]) -> None:
    @_short_errors(command)  # here too, or Hydra would first print a line of its own
    def task(config: DictConfig) -> None:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise InputError(f"Give {' and '.join(f'{key}=' for key in missing)}. See torchinv {command} --help.")
        values: Any = OmegaConf.to_container(config, resolve=True)
        defaults: Any = OmegaConf.to_container(hydra.compose(command), resolve=True)
        _point_out_typos(values, defaults)
        # A config that an earlier release saved lacks the later settings.
        values = defaults | values | {"data": defaults["data"] | values["data"]}
        job = HydraConfig.get()
        if job.mode == RunMode.MULTIRUN and "output_dir" in values:
            values["output_dir"] = str(Path(str(values["output_dir"]), str(job.job.num)))
        typed = [_key(override) for override in job.overrides.task]
        importlib.import_module(f"torchinv.cli.{command}").run(Settings(values, typed))

    # Hydra reads sys.argv, and raises its errors instead of printing them only under HYDRA_FULL_ERROR.
    with (
        patch.object(sys, "argv", [f"torchinv {command}", *arguments]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        hydra.main(str(CONFIGS), command, version_base="1.3")(task)()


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
    for argument in arguments:
        key, _, value = argument.partition("=")
        is_plain_path = key in PATH_KEYS and value not in ("", "null") and value[0] not in "'\"" and "${" not in value
        if is_plain_path and not sweeping:
            argument = f"{key}={QuotedString(str(Path(value).expanduser()), Quote.single).with_quotes()}"
        elif command == "evaluate" and key in LINEUPS and "," in value and not sweeping:
            argument = f"{LINEUPS[key]}=[{value.strip('[]')}]"
        prepared.append(argument)
    # Hydra needs its overrides in one block, so flags go after them.
    flags_start = next((i for i, argument in enumerate(prepared) if argument.startswith("-")), len(prepared))
    implied, given = prepared[:flags_start], prepared[flags_start:]
    later = [argument for argument in given if "=" in argument and not argument.startswith("-")]
    return implied + later + [argument for argument in given if argument not in later]


def _describe(error: Exception, command: str) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return f"unknown choice {group}={choice}. Choose from: {', '.join(error.options)}."
    if isinstance(error, HydraException | OmegaConfBaseException):
        first_line = str(error).strip().partition("\n")[0] or str(error.__cause__).partition("\n")[0]
        first_line = re.sub(r"^Could not override ('[\w.]+')\.$", r"There is no setting \1.", first_line)
        return f"{first_line} (torchinv {command} --cfg job lists the settings.)"
    return " ".join(str(error).split()) if isinstance(error, YAMLError) else str(error)
