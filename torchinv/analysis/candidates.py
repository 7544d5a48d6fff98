"""The candidates of `identify`, and the inverse filters that can give their likelihoods."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter import InverseFilter
from torchinv.core.filter_base import Filter
from torchinv.core.intake import Gaps
from torchinv.core.parallel import is_unchanged
from torchinv.forward.base import ForwardFilter
from torchinv.forward.kalman import EKF, KF, SOEKF
from torchinv.forward.sigma_point import CKF, CQKF, QKF, UKF
from torchinv.inverse.base import ModelInverseFilter
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.kalman import InverseEKF, InverseKF
from torchinv.inverse.particle import InversePF
from torchinv.inverse.sigma_point import InverseCKF, InverseUKF
from torchinv.model.distributions import Gaussian
from torchinv.model.run_prior import RunPrior
from torchinv.model.simulation import require_matching
from torchinv.model.system import System
from torchinv.resampling.standard import Systematic

Candidates = Mapping[str, Filter] | Sequence[Filter]
KALMAN_IF_LINEAR = (KF, EKF, SOEKF, UKF, CKF, QKF, CQKF)
INVERSE_KALMAN_IF_LINEAR = (InverseKF, InverseEKF, InverseUKF, InverseCKF)
MEMBERS_PER_ACTION = 5  # An ensemble needs several members for each component that it observes.
PROBED_STATES = 64


class Reader(ModelInverseFilter):
    """Checks and converts data as every inverse filter of the system does. What differs is left to the real ones."""

    _takes_commands = True
    init = step = estimate = None  # type: ignore[assignment]

    def __init__(self, system: System) -> None:
        super().__init__(system, None)

    def _needed_inputs(self, gaps: Gaps) -> Tensor:
        return torch.zeros_like(gaps.missing)

    def _fixed_step(self) -> None:
        return None


def named(system: System, candidates: Candidates) -> dict[str, Any]:
    """The candidates by name, checked. Those of a list are named after their classes."""
    if isinstance(candidates, list | tuple):
        kinds = [type(candidate).__name__ for candidate in candidates]
        names = [kind if kinds.count(kind) == 1 else f"{kind} {place + 1}" for place, kind in enumerate(kinds)]
        candidates = dict(zip(names, candidates, strict=True))
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError(f'candidates must name filters, as in {{"ekf": EKF(system), ...}}. Got {candidates!r:.60}.')
    found = {str(name): candidate for name, candidate in candidates.items()}
    if len(found) < len(candidates):
        raise InputError(f"The candidates' names must differ as text, got {list(candidates)}.")
    for name, candidate in found.items():
        if isinstance(candidate, InverseFilter):
            _require_comparable(system, name, candidate)
        else:
            require_matching(system, candidate, f"candidate '{name}'")  # type: ignore[arg-type]
    return found


def _require_comparable(system: System, name: str, inverse: InverseFilter) -> None:
    expected = (system.state_dim, system.action.space.dim, system.zeros().dtype)
    if (own := (inverse.space.dim, inverse.action_dim, inverse.zeros().dtype)) != expected:
        raise InputError(f"The candidate '{name}' has (states, actions, dtype) = {own}, but the system has {expected}.")
    if not inverse.has_likelihood:
        raise InputError(f"The candidate '{name}' has no likelihood of the actions, so it cannot be compared.")
    if getattr(inverse, "observes_moves", False) != system.is_steered:
        raise InputError(
            f"The candidate '{name}' and the system disagree on whether the attacker's command moves x, so their "
            "likelihoods are of different data."
        )


def exact_inverse(system: System, candidate: Filter, x: Tensor) -> InverseFilter | None:
    """The I-KF or its equal, if the attacker's estimate is linear and Gaussian around the states `x`."""
    if isinstance(candidate, INVERSE_KALMAN_IF_LINEAR):
        is_plain = is_unchanged(candidate, *INVERSE_KALMAN_IF_LINEAR) and candidate.correntropy is None
        is_plain = is_plain and isinstance(candidate.prior, Gaussian | RunPrior)
        return candidate if is_plain and exact_inverse(candidate.system, candidate.assumed, x) else None
    if not isinstance(candidate, KALMAN_IF_LINEAR) or not is_unchanged(candidate, *KALMAN_IF_LINEAR):
        return None
    if candidate.correntropy is not None or getattr(candidate, "gate", None) is not None:
        return None
    try:
        inverse = InverseKF(system, candidate)
    except InputError:  # It refuses a model that is not linear.
        return None
    return inverse if _is_exact(inverse, x) else None


def _is_exact(inverse: InverseKF, x: Tensor) -> bool:
    system, model = inverse.system, inverse.assumed.system
    if not isinstance(inverse.prior, Gaussian | RunPrior):
        return False
    if not all(isinstance(part.noise, Gaussian) and not part.is_conditional for part in (system.sensor, system.action)):
        return False
    if system.closed_loop:  # The I-KF has probed it far and wide.
        return True
    # A model that saturates is linear around its prior, which is where the I-KF looks.
    near, at = system.probe()
    states = x.flatten(0, 1)
    spread = torch.linspace(0, len(states) - 1, PROBED_STATES, dtype=torch.float64).long()
    states = states[torch.cat([spread.to(x.device), states.argmin(0), states.argmax(0)])]
    states = torch.cat([near, states.expand(len(near), -1, -1)], 1)
    is_linear = all(channel.is_linear(states, at) for channel in (model.dynamics, model.sensor, system.action))
    return is_linear and system.sensor.is_plain and "w" not in system.sensor.function.wanted


def sampling_inverses(
    system: System, candidates: Mapping[str, ForwardFilter], samples: int
) -> list[dict[str, InverseFilter]]:
    """Each method that serves all the candidates, as their inverse filters. The first needs the fewest assumptions."""
    particle = partial(InversePF, particles=samples, resampler=Systematic())
    methods: list[Callable[[System, ForwardFilter], InverseFilter]] = [
        particle,
        partial(particle, guided=True),
        partial(InverseEnKF, members=max(samples, MEMBERS_PER_ACTION * system.action.space.dim)),
    ]
    if system.action.is_discrete:  # The others would take a choice or a count for a Gaussian.
        del methods[1:]
    elif system.sensor.is_conditional:
        del methods[1]
    found, refusals = [], []
    for method in methods:
        try:
            found.append({name: method(system, candidate) for name, candidate in candidates.items()})
        except InputError as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0]
    return found


def method_of(inverse: Filter, is_exact: bool) -> str:
    return "guided " * bool(getattr(inverse, "guided", False)) + type(inverse).__name__ + " (exact)" * is_exact
