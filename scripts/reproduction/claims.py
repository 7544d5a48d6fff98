"""Judges a claim, which is a list of checks such as "rmse(I-UKF / EKF) < rmse(I-EKF / EKF)".

A check relates two sides by <, > or ~ (about equal). A side is a number, or a measure of an attacker, written
`measure(ATTACKER)`, or of a defender against one, written `measure(DEFENDER / ATTACKER)`. The measures are:

    rmse          over all steps
    early, late   RMSE over the first or the last quarter of the steps
    rmse41-50     RMSE over those steps
    bound         the Cramer-Rao bound on rmse
    gap           rmse - bound
    nci, off      the NCI, and its distance from zero
    seconds       time taken for all runs
"""

import re
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv import InputError
from torchinv.cli.comparison import Contest
from torchinv.metrics.errors import Terms

HELD, NOT_HELD, TOO_CLOSE = "held", "not held", "too close to call"
RESAMPLES = 2000
CONFIDENCE = 0.95
SIMILAR_RATIO = 1.1
SIMILAR_DECIBELS = 1.0
# One timing has no spread to resample, so it is taken to be this uncertain.
TIMING_SPREAD = 0.1

CHECK = re.compile(r"(.+?) ([<>~]) (.+)")
SIDE = re.compile(r"(rmse(?:\d+-\d+)?|early|late|bound|gap|nci|off|seconds)\((?:(.+) / )?(.+)\)")


class Ruling(NamedTuple):
    verdict: str
    evidence: str


class Finding(NamedTuple):
    says: str
    rulings: list[Ruling]

    @property
    def verdict(self) -> str:
        verdicts = {ruling.verdict for ruling in self.rulings}
        return next(verdict for verdict in (NOT_HELD, TOO_CLOSE, HELD) if verdict in verdicts)


class Judge:
    """Resamples whole runs, the same ones for both sides of a check, since every filter saw the same runs."""

    def __init__(self, contests: Mapping[str, Contest]) -> None:
        self.contests = contests
        self.generator = Generator().manual_seed(0)
        runs = len(next(iter(contests.values())).data)
        draws = torch.randint(runs, (RESAMPLES, runs), generator=self.generator)
        counts = torch.zeros(RESAMPLES, runs).scatter_add(1, draws, torch.ones(RESAMPLES, runs))
        # Row 0 is the sample itself.
        self.counts = torch.cat([torch.ones(1, runs), counts]).double()

    def claim(self, claim: Mapping[str, Any]) -> Finding:
        return Finding(claim["says"], [self.check(check) for check in claim["checks"]])

    def check(self, text: str) -> Ruling:
        parts = CHECK.fullmatch(text)
        if parts is None:
            raise InputError(f"Cannot read the check '{text}'.")
        left, relation, right = self._side(parts[1]), parts[2], self._side(parts[3])
        in_decibels = parts[1].startswith(("nci", "off"))
        difference = (left / right).log() if relation == "~" and not in_decibels else left - right
        low, high = difference[1:].nanquantile(difference.new_tensor([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2).tolist()
        margin = SIMILAR_DECIBELS if in_decibels else torch.tensor(SIMILAR_RATIO).log().item()
        held, refuted = {
            "<": (high < 0, low > 0),
            ">": (low > 0, high < 0),
            "~": (-margin < low and high < margin, low > margin or high < -margin),
        }[relation]
        verdict = HELD if held else NOT_HELD if refuted else TOO_CLOSE
        return Ruling(verdict, f"`{text}`: {left[0]:.4g} against {right[0]:.4g}")

    def _side(self, text: str) -> Tensor:
        """The value, followed by its resampled values."""
        parts = SIDE.fullmatch(text)
        if parts is None:
            return torch.full_like(self.counts[:, 0], float(text))
        measure, defender, contest = parts[1], parts[2], self.contests[parts[3]]
        card = contest.defenders[defender] if defender else contest.forward
        assert card is not None
        if measure == "seconds":
            noise = torch.randn(RESAMPLES, generator=self.generator, dtype=torch.float64)
            return (card.seconds or _time_attacker(contest)) * torch.cat([noise[:1] * 0, TIMING_SPREAD * noise]).exp()
        bound = contest.bounds.get("inverse" if defender else "forward")
        if not card.terms or (bound is None and measure in ("bound", "gap")):
            return torch.full_like(self.counts[:, 0], torch.nan)  # it diverged, which decides nothing
        if measure in ("nci", "off"):
            nci = self._resampled(card.terms["nci"])
            return nci if measure == "nci" else nci.abs()
        errors = card.terms["squared_error"]
        quarter = max(1, errors.values.shape[1] // 4)
        steps = {"early": slice(quarter), "late": slice(-quarter, None)}.get(measure, slice(None))
        if "-" in measure:
            first, last = map(int, measure.removeprefix("rmse").split("-"))
            steps = slice(first - 1, last)
        rmse = self._resampled(Terms(errors.values[:, steps], errors.scored[:, steps])).sqrt()
        if bound is None or measure not in ("bound", "gap"):
            return rmse
        bound = bound.square().mean().sqrt()
        return rmse - bound if measure == "gap" else torch.full_like(rmse, float(bound))

    def _resampled(self, terms: Terms) -> Tensor:
        totals, counts = terms.sums(1)
        return (self.counts @ totals.double()) / (self.counts @ counts.double())


@torch.no_grad()
def _time_attacker(contest: Contest) -> float:
    assert contest.attacker is not None
    start = time.perf_counter()
    contest.attacker(contest.data.y, **contest.data.context)
    return time.perf_counter() - start
