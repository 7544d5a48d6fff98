#!/usr/bin/env python
"""Reruns the thesis's numerical experiments, and judges each of its claims."""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf

from reproduction.claims import VERDICTS, Judge
from reproduction.page import Section, assemble, introduction, render, sections_of, tally
from reproduction.timing import Stopwatch
from torchinv import DivergenceError, InputError
from torchinv.cli.evaluate import compare
from torchinv.cli.launch import CONFIGS
from torchinv.cli.lineup import lineup
from torchinv.cli.settings import Settings
from torchinv.data.writing import atomic
from torchinv.training.pictures import errors_figure, save_figure

EXPERIMENTS = sorted(file.stem for file in (CONFIGS / "experiment").glob("thesis_*.yaml"))
QUICK = ["data.test_runs=6", "data.steps=6"]


def reproduce(name: str, overrides: list[str], folder: Path) -> Section:
    config: Any = OmegaConf.to_container(hydra.compose("evaluate", [f"experiment={name}", *overrides]), resolve=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Redrew|No inverse bound")  # the page shows both
        result, settings = compare(Settings(config, []))
        contests = dict(result.contests)
    save_figure(errors_figure(contests), folder / "figures" / f"{name}.png")
    judge = Judge(contests, Stopwatch(config, lineup(settings, "defenders", "inverse")))
    return Section(name, config, contests, [judge.claim(claim) for claim in config["claims"]])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--quick", action="store_true", help="a few short runs, only to check that all of it works")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="gets reproduction.md and figures/ (default: outputs/reproduction)")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments {sorted(unknown)}. Choose from: {', '.join(EXPERIMENTS)}")
    folder = options.output or Path("outputs/reproduction")
    overrides = [f"seed={options.seed}", *(QUICK if options.quick else [])]
    page, opening = folder / "reproduction.md", introduction(options.seed, options.quick)
    earlier = page.read_text("utf-8") if options.names and page.exists() else ""
    if earlier and not earlier.startswith(opening + "\n|"):
        parser.error(f"{page} comes from another seed or mode. Rerun all experiments, or choose another --output.")
    sections = sections_of(earlier)
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        for name in options.names or EXPERIMENTS:
            start = time.perf_counter()
            sections[name] = render(reproduce(name, overrides, folder))
            verdicts = ", ".join(map("{} {}".format, tally(sections[name]), VERDICTS))
            print(f"{name}: {verdicts} ({time.perf_counter() - start:.0f} s)", flush=True)
            with atomic(page) as temporary:
                temporary.write_text(assemble(opening, sections), encoding="utf-8")
    print(f"Wrote {page}")


if __name__ == "__main__":
    try:
        main()
    except (InputError, DivergenceError, OSError) as error:
        sys.exit(f"error: {error}")
