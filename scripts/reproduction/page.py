"""Writes the reproduction page."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from reproduction.claims import VERDICTS, Finding
from torchinv.training.comparison import GUESS, Contest
from torchinv.training.scoring import Scorecard
from torchinv.training.tables import with_error

INTRODUCTION = """\
# Reproducing the thesis

This page reruns the numerical experiments of chapters 3 to 7 of Himali Singh's thesis, and tests what the
text says about each. `python scripts/reproduce.py --output docs` writes it from `configs/experiment/thesis_*.yaml`.
That takes about 25 minutes. Naming experiments reruns only their sections, and `--quick` only checks that
everything runs. `torchinv evaluate experiment=NAME` prints one experiment's full tables.

All filters of an experiment see the same runs, here from seed {seed}. No setting was tuned to a claim. The thesis
has no public code, so a claim that does not hold may also reflect one of our [departures](departures.md), or a
setting that the thesis leaves open.

| Verdict | Meaning, for the 95% interval of a paired bootstrap over runs |
| --- | --- |
| held | Every check is confirmed. |
| not held | At least one check is refuted. |
| too close to call | A check is neither confirmed nor refuted. |
| uninformative | None is refuted, but one says nothing about the filters. The evidence gives the reason. |

Every table and figure also shows the guess `xhat = x`, which takes the true state for the attacker's estimate and
needs no filter. Its error is the attacker's own. A check on defenders' errors or NCI is uninformative unless at least
one of those defenders beats the guess, by the rule for `<`.

| Relation | The sides differ by | For the NCI |
| --- | --- | --- |
| `<`, `>` | more than 1% | more than 0.1 dB |
| `<<`, `>>` (clearly) | more than 10% | more than 1 dB |
| `<~`, `>~` (a little) | 1% to 50% | 0.1 to 3 dB |
| `~` (about equal) | less than 10% | less than 1 dB |

In a check, `I-UKF / EKF` is that defender against that attacker, and a lone name is the attacker against the true
state. `early` and `late` are the RMSE over the first and last quarter of the steps, and `rmse51-60` over those steps.
`gap` is the RMSE less the Cramér-Rao bound, and `off` is the size of the NCI. `seconds` is the processor time for the
whole batch on one thread, taken as 10% uncertain, so it compares our batched code and not the thesis's. The evidence
shows the checks that decide a verdict. Tables give RMSE ± standard error.

A curve can lie a little below its bound, by sampling error, or early in a run. The bound takes the start to be as
uncertain as the prior says, and several experiments start closer than that.
"""


class Section(NamedTuple):
    name: str
    config: Mapping[str, Any]
    contests: Mapping[str, Contest]
    findings: list[Finding]


def tally(text: str) -> list[int]:
    """How many claims of a section's text have each of the verdicts."""
    return [text.count(f"| **{verdict}** |") for verdict in VERDICTS]


def introduction(seed: int, quick: bool) -> str:
    warning = "\n**Quick mode: these runs are far too few for the verdicts to mean anything.**\n" if quick else ""
    return INTRODUCTION.format(seed=seed) + warning


def sections_of(page: str) -> dict[str, str]:
    """The text of each experiment in a page, so that rerunning one keeps the others."""
    texts = re.split(r"\n(?=## )", page)[1:]
    return {text.split("`experiment=")[1].split("`")[0]: text for text in texts}


def assemble(opening: str, sections: Mapping[str, str]) -> str:
    texts = [sections[name] for name in sorted(sections)]
    rows = [[text.splitlines()[0].removeprefix("## "), *map(str, tally(text))] for text in texts]
    totals = ["All", *map(str, tally("".join(texts)))]
    return "\n".join([opening, _table(["Experiment", *map(str.capitalize, VERDICTS)], [*rows, totals]), *texts])


def render(section: Section) -> str:
    contests, config = section.contests, section.config
    first = next(iter(contests.values()))
    runs, steps, _ = first.data.x.shape
    redrawn = f" Diverged runs that were redrawn: {first.data.redrawn}." if first.data.redrawn else ""
    scores = [["The attacker itself", *(_score(contest.forward) for contest in contests.values())]]
    scores += [[f"The guess {GUESS}", *(_score(contest.guess) for contest in contests.values())]]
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
