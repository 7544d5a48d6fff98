"""Writes the reproduction page."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from reproduction.claims import HELD, NOT_HELD, TOO_CLOSE, Finding
from torchinv.cli.comparison import Contest
from torchinv.cli.results import with_error
from torchinv.training.scoring import Scorecard

INTRODUCTION = """\
# Reproducing the thesis

This page reruns the numerical experiments of chapters 3 to 7 of Himali Singh's thesis, and tests what the
text says about each. `python scripts/reproduce.py --output docs` writes it from `configs/experiment/thesis_*.yaml`.
That takes about 15 minutes. Naming experiments reruns only their sections, and `--quick` only checks that
everything runs. `torchinv evaluate experiment=NAME` prints one experiment's full tables.

All filters of an experiment see the same runs, here from seed {seed}. No setting was tuned to a claim. The thesis
has no public code, so a claim that does not hold may also reflect one of our [departures](departures.md), or a
setting that the thesis leaves open.

| Verdict | Meaning, for the 95% interval of a paired bootstrap over runs |
| --- | --- |
| held | Every check is confirmed. "About equal" (`~`) means within 10%, or within 1 dB of NCI. |
| not held | At least one check is refuted. |
| too close to call | Neither. |

In a check, `I-UKF / EKF` is that defender against that attacker, and a lone name is the attacker against the true
state. `early` and `late` are the RMSE over the first and last quarter of the steps, `rmse51-60` over those
steps, `gap` is the RMSE less the
Cramér-Rao bound, and `off` is the size of the NCI. `seconds` is one timing of the whole batch on {cores} CPU cores,
taken as 10% uncertain, so it compares our batched code and not the thesis's. The evidence shows the checks that
decide a verdict. Tables give RMSE ± standard error.
"""


class Section(NamedTuple):
    name: str
    config: Mapping[str, Any]
    contests: Mapping[str, Contest]
    findings: list[Finding]


def tally(text: str) -> list[int]:
    """How many claims of a section's text held, did not hold, and were too close to call."""
    return [text.count(f"| **{verdict}** |") for verdict in (HELD, NOT_HELD, TOO_CLOSE)]


def introduction(seed: int, quick: bool) -> str:
    warning = "\n**Quick mode: these runs are far too few for the verdicts to mean anything.**\n" if quick else ""
    return INTRODUCTION.format(seed=seed, cores=os.cpu_count()) + warning


def sections_of(page: str) -> dict[str, str]:
    """The text of each experiment in a page, so that rerunning one keeps the others."""
    texts = re.split(r"\n(?=## )", page)[1:]
    return {text.split("`experiment=")[1].split("`")[0]: text for text in texts}


def assemble(opening: str, sections: Mapping[str, str]) -> str:
    texts = [sections[name] for name in sorted(sections)]
    rows = [[text.splitlines()[0].removeprefix("## "), *map(str, tally(text))] for text in texts]
    totals = ["All", *map(str, tally("".join(texts)))]
    return "\n".join(
        [opening, _table(["Experiment", "Held", "Not held", "Too close to call"], [*rows, totals]), *texts]
    )


def render(section: Section) -> str:
    contests, config = section.contests, section.config
    first = next(iter(contests.values()))
    runs, steps, _ = first.data.x.shape
    redrawn = f" Diverged runs that were redrawn: {first.data.redrawn}." if first.data.redrawn else ""
    scores = [["The attacker itself", *(_score(contest.forward) for contest in contests.values())]]
    scores += [[name, *(_score(c.defenders[name]) for c in contests.values())] for name in first.defenders]
    claims = [[finding.says, f"**{finding.verdict}**", "<br>".join(_deciding(finding))] for finding in section.findings]
    return "\n".join(
        [
            f"## {config['title']}\n",
            f"`experiment={section.name}`: {runs} runs of {steps} steps.{redrawn} {config['about'].strip()}\n",
            f"![Errors against time](figures/{section.name}.png)\n",
            _table(["Attacker:", *contests], scores),
            _table(["The thesis says", "Verdict", "Evidence"], claims),
        ]
    )


def _deciding(finding: Finding, most: int = 2) -> list[str]:
    evidence = [ruling.evidence for ruling in finding.rulings if ruling.verdict == finding.verdict]
    count = f"({len(evidence)} of {len(finding.rulings)} checks)"
    return evidence[:most] + [count] * (len(finding.rulings) > len(evidence[:most]))


def _score(card: Scorecard | None) -> str:
    scores = card.scores if card else {}
    text = with_error(scores, "rmse") if "rmse" in scores else "-"
    return text + (f", without {scores['diverged']} diverged" if scores.get("diverged") else "")


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, ["---"] * len(headings), *rows))
