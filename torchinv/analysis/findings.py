"""What `identify` says about its own answer: ties, collapsed clouds, and candidates that all fail."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.analysis.odds import Odds
from torchinv.core.collapse import named_runs
from torchinv.core.errors import AccuracyWarning, CollapseWarning, DivergenceWarning, listed
from torchinv.core.filter import InverseFilter
from torchinv.core.linalg import diagonal
from torchinv.core.step import Step
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.particle import InversePF
from torchinv.model.channel import Channel
from torchinv.model.distributions import Gaussian
from torchinv.model.system import System

CLEAR_ODDS = 20.0
SIGMAS = 3.0
SURE = 0.999
# Shares of collapsed rows: in one run of the candidate that leads it, and in all runs of any candidate.
MAX_COLLAPSED_LEADER, MAX_COLLAPSED_RIVAL = 0.2, 0.5
# The tests of fit want both a clear and a sizeable departure, since no model of a long log is perfect.
FIT_SIGMAS, MAX_RESIDUAL, MAX_CORRELATION, MAX_BIAS = 4.5, 3.0, 0.15, 0.2
MIN_SIZE, MIN_SIZE_IF_SAMPLED, MAX_SIZE = 0.7, 0.2, 1.25
MIN_RESIDUALS, MAX_ODD_RUNS = 10, 0.1


class Finding(NamedTuple):
    text: str
    category: type[Warning] | None = None  # None for a mere note


def ties(names: list[str], overall: Odds, of_runs: Tensor, probability: Tensor) -> tuple[list[str], list[Finding]]:
    """The candidates that are level with the best. `of_runs` are the log-likelihoods (runs, candidates)."""
    best, *others = probability.argsort(descending=True, stable=True).tolist()
    gaps = (overall.log_likelihood[best] - overall.log_likelihood).abs()
    errors = SIGMAS * overall.variance[best].sqrt()
    is_same = torch.isclose(of_runs.unsqueeze(-1), of_runs.unsqueeze(-2), rtol=1e-5, atol=1e-4).all(0)
    reasons: dict[str, list[str]] = {}
    for other in others:
        if is_same[best, other]:
            reason = "they give these actions the same likelihood"
        elif gaps[other] <= errors[other]:
            reason = "the difference is within the Monte Carlo error. More particles may help"
        elif gaps[other] < math.log(CLEAR_ODDS):
            reason = f"the actions favour one by less than {CLEAR_ODDS:.0f} to 1. More or longer runs may help"
        else:
            continue
        reasons.setdefault(reason, []).append(names[other])
    found = [
        Finding(f"{listed([names[best], *level])} cannot be told apart: {reason}.", AccuracyWarning)
        for reason, level in reasons.items()
    ]
    tied = [name for level in reasons.values() for name in level]
    for group in is_same.unique(dim=0):
        if group.sum() > 1 and not group[best]:
            twins = listed([name for name, is_in in zip(names, group, strict=True) if is_in])
            found.append(Finding(f"{twins} cannot be told apart either way: their likelihoods are the same."))
    return [names[best], *tied] if tied else [], found


def disagreement(names: list[str], last: Tensor) -> list[Finding]:
    """`last` are the probabilities (runs, candidates) at the end of each run. A stray run or two prove nothing."""
    counts = (last > SURE).sum(0)
    sure = [f"{count} of {name}" for name, count in zip(names, counts.tolist(), strict=True) if count > len(last) / 10]
    if len(sure) < 2:
        return []
    text = (
        f"The runs disagree, with {listed(sure)}. Either they have different attackers, which the overall "
        "probabilities do not allow for, or none of the candidates is right."
    )
    return [Finding(text, AccuracyWarning)]


def collapses(names: list[str], shares: Tensor, leaders: Tensor) -> list[Finding]:
    """`shares` (runs, candidates) of the rows have collapsed, and `leaders` (runs,) are the most probable."""
    remedy = "Use more particles, and check the model's noises."
    if (stuck := shares.gather(1, leaders.unsqueeze(1)).squeeze(1) > MAX_COLLAPSED_LEADER).any():
        text = f"In {named_runs(stuck)}, even the best likelihood rests on a collapsed cloud, so do not trust it."
        return [Finding(f"{text} {remedy}", CollapseWarning)]
    if rivals := [name for name, share in zip(names, shares.mean(0), strict=True) if share > MAX_COLLAPSED_RIVAL]:
        text = (
            f"In most rows, the likelihood of {listed(rivals)} rests on a collapsed cloud. Either the attacker is far "
            "from that, or its inverse filter needs more particles."
        )
        return [Finding(text, CollapseWarning)]
    if shares.any():
        return [Finding("Some rows' likelihoods rest on a collapsed cloud, and each counts for a limited amount.")]
    return []


def divergences(names: list[str], diverged: Tensor) -> list[Finding]:
    return [
        Finding(f"The inverse filter of {name} diverged in {named_runs(lost)}.", DivergenceWarning)
        for name, lost in zip(names, diverged.T, strict=True)
        if lost.any()
    ]


def approximations(inverses: Mapping[str, InverseFilter], exact: list[bool]) -> list[Finding]:
    """The likelihood of an I-PF converges to the true one. That of any other keeps a bias."""
    kinds = {
        name: None if is_exact or (isinstance(inverse, InversePF) and inverse.threshold is None) else type(inverse)
        for (name, inverse), is_exact in zip(inverses.items(), exact, strict=True)
    }
    if not (rough := [name for name, kind in kinds.items() if kind]):
        return []
    text = f"The likelihood of {listed(rough)} is an approximation"
    # Beside an exact filter, the actions are nearly Gaussian, as an ensemble takes them to be.
    shared = {kind for kind, is_exact in zip(kinds.values(), exact, strict=True) if not is_exact}
    if len(shared) > 1 or (any(exact) and shared != {InverseEnKF}):
        return [Finding(f"{text}, and the inverse filters differ in kind, so a bias may decide.", AccuracyWarning)]
    return [Finding(f"{text}, whose bias the probabilities do not allow for.")]


def own_starts(system: System, inverses: Mapping[str, InverseFilter]) -> list[Finding]:
    """An inverse filter starts from its own prior, so the mean of a candidate's prior has no say."""
    found = []
    for name, inverse in inverses.items():
        own, used = getattr(getattr(inverse, "assumed", None), "prior", None), getattr(inverse, "prior", None)
        if not (isinstance(own, Gaussian) and isinstance(used, Gaussian) and isinstance(system.prior, Gaussian)):
            continue
        offset = system.space.wrap(own.expectation() - used.expectation())
        is_own = not own.expectation().allclose(system.prior.expectation())
        if is_own and (offset.square() > SIGMAS**2 * diagonal(used.covariance(offset, Step(0)))).any():
            text = (
                f"The prior of {name} has a mean of its own, far from the inverse_prior from which it is followed, so "
                "its likelihood is too low. Widen inverse_prior, or give it as an inverse filter with prior=."
            )
            found.append(Finding(text, AccuracyWarning))
    return found


def least_size(action: Channel, is_exact: bool) -> float:
    """The smallest mean square of a right model's residuals. Heavy tails hide variance beyond the limit on them."""
    if is_exact:
        return MIN_SIZE
    return MIN_SIZE_IF_SAMPLED if isinstance(action.noise, Gaussian) and not action.is_conditional else 0.0


def misfit(residuals: Tensor, least: Tensor) -> tuple[bool | None, list[Finding]]:
    """Whether the whitened `residuals` (runs, steps, p) of each run's best candidate look like the truth's.

    Those have a mean of zero, a mean square of one and no memory, whatever their distribution. `least` is each
    run's `least_size`.
    """
    if (~residuals.isnan()).sum() < MIN_RESIDUALS:
        return None, [
            Finding("The candidates' fit is untested, since that needs ten actions with a mean and a variance.")
        ]
    residuals = residuals.double().clamp(-MAX_RESIDUAL, MAX_RESIDUAL)
    earlier = _previous(residuals)
    signs = _signs(residuals.flatten(0, 1)[None], earlier.flatten(0, 1)[None], least.min()[None])
    advice = "The probabilities only rank the candidates. Check the noises and inverse_prior, or add candidates."
    if seen := [sign for sign, shows in signs.items() if shows]:
        text = f"None of the candidates fits: the best one's errors {seen[0]}. {advice}"
        return False, [Finding(text, AccuracyWarning)]
    # Among many runs, a few are odd by chance.
    odd = torch.stack(list(_signs(residuals, earlier, least).values())).any(0)
    if odd.sum() > MAX_ODD_RUNS * (~residuals.isnan()).flatten(1).any(1).sum():
        return False, [Finding(f"None of the candidates fits in {named_runs(odd)}. {advice}", AccuracyWarning)]
    return True, []


def _previous(residuals: Tensor) -> Tensor:
    """Each component's last residual before each row, across gaps."""
    rows = torch.arange(residuals.shape[1], device=residuals.device).unsqueeze(-1)
    latest = residuals.gather(1, torch.where(residuals.isnan(), 0, rows).cummax(1).values)
    return torch.cat([torch.full_like(latest[:, :1], torch.nan), latest[:, :-1]], 1)


def _signs(residuals: Tensor, earlier: Tensor, least: Tensor) -> dict[str, Tensor]:
    """For each of a batch of residuals (batch, rows, p), whether some component shows each sign of a wrong model."""
    size, margin = residuals.square().nanmean(1), FIT_SIGMAS * (2 / (~residuals.isnan()).sum(1)).sqrt()
    products = residuals * earlier
    is_clear = products.nansum(1).abs() > FIT_SIGMAS * products.square().nansum(1).sqrt()
    is_shifted = residuals.nansum(1).abs() > FIT_SIGMAS * residuals.square().nansum(1).sqrt()
    return {
        "are larger than it predicts": (size > (1 + margin).clamp_min(MAX_SIZE)).any(-1),
        "lie to one side": (is_shifted & (residuals.nanmean(1).abs() > MAX_BIAS)).any(-1),
        "follow a pattern from row to row": (is_clear & (products.nanmean(1).abs() > MAX_CORRELATION)).any(-1),
        "are smaller than it predicts": (size < (-margin).exp().minimum(least.unsqueeze(-1))).any(-1),
    }
