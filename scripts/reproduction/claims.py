"""Judges a claim, which is a list of checks such as "rmse(I-UKF / EKF) < rmse(I-EKF / EKF)".

A check relates two sides by < or >, by <~ or >~ (a little), by << or >> (clearly), or by ~ (about equal). A side
is a number, or a measure of an attacker, written `measure(ATTACKER)`, or of a defender against one, written
`measure(DEFENDER / ATTACKER)`. The measures are:

    rmse          over all steps
    early, late   RMSE over the first or the last quarter of the steps
    rmse41-50     RMSE over those steps
    bound         the Cramer-Rao bound on rmse
    gap           rmse - bound
    nci, off      the NCI, and its distance from zero
    seconds       processor time for all runs

A claim's `moot` gives a reason why its checks could hardly fail in that experiment.
"""

import re
from collections.abc import Callable, Mapping
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv import InputError
from torchinv.metrics.errors import Terms
from torchinv.training.comparison import Contest
from torchinv.training.scoring import Scorecard

VERDICTS = HELD, NOT_HELD, TOO_CLOSE, UNINFORMATIVE = "held", "not held", "too close to call", "uninformative"
RESAMPLES = 2000
CONFIDENCE = 0.95
# The least difference that counts, the most that is "about equal", and the most that is "a little".
SHARES = 0.01, 0.1, 0.5
DECIBELS = 0.1, 1.0, 3.0
# One timing has no spread to resample, so it is taken to be this uncertain.
TIMING_SPREAD = 0.1

CHECK = re.compile(r"(.+?) (<[<~]?|>[>~]?|~) (.+)")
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
        return next(verdict for verdict in (NOT_HELD, UNINFORMATIVE, TOO_CLOSE, HELD) if verdict in verdicts)


class Judge:
    """Resamples whole runs, the same ones for both sides of a check, since every filter saw the same runs."""

    def __init__(self, contests: Mapping[str, Contest], stopwatch: Callable[[Contest, str | None], float]) -> None:
        self.contests, self.stopwatch = contests, stopwatch
        self.seconds: dict[str, float] = {}
        self.generator = Generator().manual_seed(0)
        runs = len(next(iter(contests.values())).data)
        draws = torch.randint(runs, (RESAMPLES, runs), generator=self.generator)
        counts = torch.zeros(RESAMPLES, runs).scatter_add(1, draws, torch.ones(RESAMPLES, runs))
        # Row 0 is the sample itself.
        self.counts = torch.cat([torch.ones(1, runs), counts]).double()

    def claim(self, claim: Mapping[str, Any]) -> Finding:
        rulings = [self.check(check) for check in claim["checks"]]
        if reason := claim.get("moot"):
            rulings = [_discounted(ruling, reason) for ruling in rulings]
        return Finding(claim["says"], rulings)

    def check(self, text: str) -> Ruling:
        parts = CHECK.fullmatch(text)
        if parts is None:
            raise InputError(f"Cannot read the check '{text}'.")
        left, right = self._side(parts[1]), self._side(parts[3])
        verdict = _verdict(left, parts[2], right, in_decibels=parts[1].startswith(("nci", "off")))
        ruling = Ruling(verdict, f"`{text}`: {left[0]:.4g} against {right[0]:.4g}")
        sides = filter(None, map(SIDE.fullmatch, (parts[1], parts[3])))
        defenders = [side.groups() for side in sides if side[2] and side[1] not in ("bound", "seconds")]
        if defenders and not any(self._beats_guess(*defender) for defender in defenders):
            return _discounted(ruling, "No better than the guess.")
        return ruling

    def _beats_guess(self, measure: str, defender: str, attacker: str) -> bool:
        """Over the steps that `measure` covers."""
        contest = self.contests[attacker]
        card = contest.defenders[defender]
        if contest.guess is None or not card.terms:
            return contest.guess is None
        return _verdict(self._rmse(card, measure), "<", self._rmse(contest.guess, measure), in_decibels=False) == HELD

    def _side(self, text: str) -> Tensor:
        """The value, followed by its resampled values."""
        parts = SIDE.fullmatch(text)
        if parts is None:
            return torch.full_like(self.counts[:, 0], float(text))
        measure, defender, contest = parts[1], parts[2], self.contests[parts[3]]
        card = contest.defenders[defender] if defender else contest.forward
        assert card is not None
        if measure == "seconds":
            if text not in self.seconds:
                self.seconds[text] = self.stopwatch(contest, defender)
            noise = torch.randn(RESAMPLES, generator=self.generator, dtype=torch.float64)
            return self.seconds[text] * torch.cat([noise[:1] * 0, TIMING_SPREAD * noise]).exp()
        side = "inverse" if defender else "forward"
        if not card.terms or (side not in contest.bounds and measure in ("bound", "gap")):
            return torch.full_like(self.counts[:, 0], torch.nan)  # it diverged, which decides nothing
        if measure in ("nci", "off"):
            nci = self._resampled(card.terms["nci"])
            return nci if measure == "nci" else nci.abs()
        rmse = self._rmse(card, measure)
        if measure == "bound":
            return torch.full_like(rmse, contest.bound(side))
        return rmse - contest.bound(side) if measure == "gap" else rmse

    def _rmse(self, card: Scorecard, measure: str) -> Tensor:
        errors = card.terms["squared_error"]
        quarter = max(1, errors.values.shape[1] // 4)
        steps = {"early": slice(quarter), "late": slice(-quarter, None)}.get(measure, slice(None))
        if "-" in measure:
            first, last = map(int, measure.removeprefix("rmse").split("-"))
            steps = slice(first - 1, last)
        return self._resampled(Terms(errors.values[:, steps], errors.scored[:, steps])).sqrt()

    def _resampled(self, terms: Terms) -> Tensor:
        totals, counts = terms.sums(1)
        return (self.counts @ totals.double()) / (self.counts @ counts.double())


def _verdict(left: Tensor, relation: str, right: Tensor, in_decibels: bool) -> str:
    """Whether the interval of the sides' difference lies inside the range that `relation` allows, or outside it."""
    if relation.startswith("<"):
        left, relation, right = right, relation.replace("<", ">"), left
    # As a share of the smaller side. A gap can be negative, so a ratio would not do.
    difference = (left - right) / (1 if in_decibels else torch.minimum(left.abs(), right.abs()))
    # The nearest value, since interpolating between infinite shares gives NaN.
    levels = difference.new_tensor([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2
    low, high = difference[1:].nanquantile(levels, interpolation="nearest").tolist()
    least, similar, little = DECIBELS if in_decibels else SHARES
    start, end = {">": (least, inf), ">>": (similar, inf), ">~": (least, little), "~": (-similar, similar)}[relation]
    return HELD if start < low and high <= end else NOT_HELD if high < start or low > end else TOO_CLOSE


def _discounted(ruling: Ruling, reason: str) -> Ruling:
    """A refutation stands: the thesis's claim is false here, whatever the filters are worth."""
    if ruling.verdict in (NOT_HELD, UNINFORMATIVE):
        return ruling
    return Ruling(UNINFORMATIVE, f"{ruling.evidence}. {reason}")
