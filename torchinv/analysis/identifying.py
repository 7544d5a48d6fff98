"""Which of several filters is the attacker's?"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Generator, Tensor

from torchinv.analysis import findings
from torchinv.analysis.candidates import Candidates, Reader, exact_inverse, method_of, named, sampling_inverses
from torchinv.analysis.evidence import CLOUDS, Evidence, evidence_of, mixed
from torchinv.analysis.findings import Finding
from torchinv.analysis.identified import Identified
from torchinv.analysis.methods import Inverses, chosen
from torchinv.analysis.odds import weighed
from torchinv.core.arrays import Numbers, as_tensor
from torchinv.core.collapse import named_runs
from torchinv.core.errors import AccuracyWarning, DivergenceError, DivergenceWarning, InputError, require_count
from torchinv.core.estimate import Estimate
from torchinv.core.filter import InverseFilter, _in_kind
from torchinv.forward.base import require_system
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.particle import InversePF
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories


@torch.no_grad()
def identify(
    system: System,
    candidates: Candidates,
    x: Numbers,
    a: Numbers,
    *,
    u: Numbers = None,
    dt: Numbers = None,
    lengths: Numbers = None,
    prior: Mapping[str, float] | Numbers = None,
    particles: int = 400,
    seed: int = 0,
    generator: Generator | None = None,
) -> Identified:
    """The probability that each candidate is the attacker's filter, and the estimate of xhat averaged over them.

    The result prints as a summary. There is a warning if the best candidates cannot be told apart, if none fits, or
    if the answer rests on a collapsed cloud.

    Args:
        system: What really happens: the sensor that the attacker reads, and the action that it takes.
        candidates: Forward filters by name, or a list of them. Each may have a model of its own. A Kalman filter of
            a linear Gaussian model gets the exact `InverseKF`. The others all get `InversePF`, or if its weights are
            too uneven, the best of that, its guided form and `InverseEnKF`. An inverse filter is used as it is.
        x: True states (runs, steps, n).
        a: Actions (runs, steps, p). NaN marks a component that was not observed.
        u: Known inputs (runs, steps, input_dim).
        dt: Time from the previous row to each row: a number, (steps,) or (runs, steps).
        lengths: Rows in each run, (runs,).
        prior: The candidates' probabilities before the first row, by name or in order. By default they are equal.
        particles: For each candidate and run, in four clouds whose scatter measures the Monte Carlo error.
        seed: Of the filters that sample.
        generator: Source of randomness, in place of `seed`.
    """
    filters = named(require_system(system), candidates)
    chances = _checked_prior(prior, list(filters)).to(system.zeros().device)
    samples = -(-require_count("particles", particles, minimum=2 * CLOUDS) // CLOUDS)
    with _each_warning_once(), _evaluating(filters):
        data = _checked_runs(system, x, a, u, dt, lengths)
        observed = ~data.a.isnan().all(-1)
        observed[:, 1:] |= data.active[:, 1:] & system.is_steered
        if not observed.any():
            raise InputError("Every action is missing, so there is nothing to tell the candidates apart by.")
        inverses, evidence, exact = _gathered(system, filters, data, observed, samples, _seed(seed, generator))
    found, said = _result(system, inverses, evidence, exact, chances, observed, x)
    for finding in said:
        if finding.category:
            warnings.warn(finding.text, finding.category, stacklevel=3)
    return found


def _gathered(
    system: System, filters: Mapping[str, Any], data: Trajectories, observed: Tensor, samples: int, seed: int
) -> tuple[Inverses, list[Evidence], list[bool]]:
    """Each candidate's inverse filter, what that found, and whether it is exact."""

    def run(inverses: Inverses, runs: Trajectories) -> dict[str, Evidence]:
        return {name: evidence_of(inverse, runs, system.action.space, seed) for name, inverse in inverses.items()}

    exact = {name: inverse for name, one in filters.items() if (inverse := exact_inverse(system, one, data.x))}
    inverses = {name: one for name, one in filters.items() if isinstance(one, InverseFilter)} | exact
    evidence = run(inverses, data)
    if others := {name: one for name, one in filters.items() if name not in inverses}:
        method, sampled = chosen(sampling_inverses(system, others, samples), data, observed, run)
        inverses, evidence = {**inverses, **method}, evidence | sampled
    return (
        {name: inverses[name] for name in filters},
        [evidence[name] for name in filters],
        [name in exact for name in filters],
    )


def _result(
    system: System,
    inverses: Inverses,
    evidence: Sequence[Evidence],
    exact: list[bool],
    prior: Tensor,
    observed: Tensor,
    given: Numbers,
) -> tuple[Identified, list[Finding]]:
    names, like = list(inverses), evidence[0].mean
    diverged = torch.stack([one.log_likelihood.isneginf().any(1) for one in evidence], -1)
    if diverged.all():
        raise DivergenceError("No candidate has a finite likelihood in any run. Check the model and the data's units.")
    so_far, total, collapsed = weighed(evidence)
    probability, overall, of_runs = so_far.probability(prior), total.probability(prior), so_far.log_likelihood[:, -1]
    shares = (collapsed & observed.unsqueeze(-1)).sum(1) / observed.sum(1, keepdim=True).clamp_min(1)
    leaders, runs = of_runs.argmax(-1), torch.arange(len(of_runs), device=like.device)
    residuals = torch.stack([one.residual for one in evidence])[leaders, runs]

    tied, of_ties = findings.ties(names, total, of_runs, overall)
    fits, of_fit = findings.misfit(residuals, torch.tensor(exact, device=like.device)[leaders])
    said = [*of_fit, *of_ties, *findings.disagreement(names, probability[:, -1])]
    said += findings.collapses(names, shares, leaders) + _of_methods(inverses, exact)
    said += [
        Finding(f"The inverse filter of {name} diverged in {named_runs(lost)}.", DivergenceWarning)
        for name, lost in zip(names, diverged.T, strict=True)
        if lost.any()
    ]
    if not tied and fits is not False:
        said.insert(0, Finding(f"The most probable candidate is {names[int(overall.argmax())]}."))
    means, covs = (torch.stack([getattr(one, field) for one in evidence], 2) for field in ("mean", "cov"))
    estimate = Estimate(*mixed(system.space, means, covs, probability), (of_runs + prior.log()).logsumexp(-1).to(like))
    found = Identified(
        names=names,
        probability=probability.to(like),
        overall=overall.to(like),
        log_likelihood=of_runs.to(like),
        estimate=_in_kind(estimate, given),
        collapsed=shares.to(like),
        methods=list(map(method_of, inverses.values(), exact)),
        tied=tied,
        fits=fits,
        notes=[finding.text for finding in said],
    )
    return found, said


def _of_methods(inverses: Inverses, exact: list[bool]) -> list[Finding]:
    """The likelihood of an I-PF converges to the true one. That of any other keeps a bias."""
    kinds = {
        name: None if is_exact or isinstance(inverse, InversePF) else type(inverse)
        for (name, inverse), is_exact in zip(inverses.items(), exact, strict=True)
    }
    if not (rough := [name for name, kind in kinds.items() if kind]):
        return []
    text = f"The likelihood of {findings.listed(rough)} is an approximation"
    if len(set(kinds.values())) > 1 and {InverseEnKF, None} != set(kinds.values()):
        return [Finding(f"{text}, and the filters differ in kind, so their biases may decide.", AccuracyWarning)]
    return [Finding(f"{text}, whose bias the probabilities do not allow for.")]


def _checked_runs(system: System, x: Numbers, a: Numbers, u: Numbers, dt: Numbers, lengths: Numbers) -> Trajectories:
    """As any inverse filter of the system would take them, with NaN for the actions that it says to ignore."""
    reader = Reader(system)
    (x, a), timeline = reader._checked_data([x, a], u, dt, lengths)
    if system.action.noise.may_be_infinite:
        a = torch.stack([reader._heeded(a[:, row], at) for row, at in enumerate(timeline.steps(None))], 1)
    return Trajectories(x=x, a=a, u=timeline.given_u, dt=timeline.dt, lengths=timeline.lengths)


def _checked_prior(prior: Mapping[str, float] | Numbers, names: list[str]) -> Tensor:
    if isinstance(prior, Mapping):
        by_name = {str(name): chance for name, chance in prior.items()}
        if set(by_name) != set(names):
            raise InputError(f"prior must name exactly the candidates {names}, got {list(prior)}.")
        prior = [by_name[name] for name in names]
    chances = as_tensor("prior", [1.0] * len(names) if prior is None else prior).double()
    if chances.shape != (len(names),) or not (chances.isfinite() & (chances >= 0)).all() or not chances.any():
        raise InputError(f"prior must be {len(names)} probabilities, one for each candidate, got {prior!r}.")
    return chances / chances.sum()


def _seed(seed: int, generator: Generator | None) -> int:
    """Drawn, so that it differs from that of a simulation with the same `seed`."""
    if not isinstance(generator, Generator | None):
        raise InputError(f"generator must be like torch.Generator().manual_seed(0), got {generator!r}.")
    generator = generator or Generator().manual_seed(require_count("seed", seed, minimum=0))
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


@contextmanager
def _evaluating(filters: Mapping[str, Any]) -> Iterator[None]:
    modes = {part: part.training for module in filters.values() for part in module.modules()}
    try:
        for module in filters.values():
            module.eval()
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every candidate, trial and chunk of runs would repeat them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for text, category in dict.fromkeys((str(one.message), one.category) for one in caught):
        warnings.warn(text, category, stacklevel=5)
