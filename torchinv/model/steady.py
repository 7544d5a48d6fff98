"""The steady states of a KF and of an I-KF, and why a model has none."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.kalman import observed_part
from torchinv.core.kalman_scan import Gains
from torchinv.core.linalg import diagonal, matmul, sandwich
from torchinv.core.riccati import limit
from torchinv.core.shortcuts import surely
from torchinv.core.step import Step, changed
from torchinv.core.transforms import Affine
from torchinv.model.affine import tangent
from torchinv.model.channel import Channel
from torchinv.model.distributions import ceiling
from torchinv.model.equation import asks_for_command, situated
from torchinv.model.system import System

LATE_STEPS = (150, 333, 1_001, 3_332, 10_007, 100_003)  # at which a function of time is tried, after the first hundred
UNIT_CIRCLE = 1e-6  # the accuracy of an eigenvalue, which may be repeated


class Limit(NamedTuple):
    """All in float64, and without batch axes."""

    transition: Affine
    sensor: Affine  # with zeros for the components whose noise is infinite
    gains: Gains
    names: tuple[str, str, str]  # of the two slopes and of the process noise, for messages


def checked_steady(steady: bool) -> bool:
    if not isinstance(steady, bool):
        raise InputError(f"steady must be true or false, got {steady!r}.")
    return steady


def forward_limit(system: System, whose: str = "The KF") -> Limit:
    x, at = _probe(system)
    transition, sensor = (_single(tangent(channel, x, at)) for channel in (system.dynamics, system.sensor))
    return _limit(transition, sensor, ceiling(system.zeros()), whose, ("F", "H", "Q"))


def inverse_limit(system: System, attacker: Limit) -> Limit:
    """The attacker's estimate moves by (I - K H) F, with the noise K R K' of the true sensor."""
    x, at = _probe(system)
    gain, kept, cov = attacker.gains[:3]
    noise_cov = sandwich(gain, _first(system.sensor.noise_cov(x, at)))
    transition = Affine(x[0], matmul(kept, attacker.transition.slope), noise_cov)
    action = _single(tangent(system.action, x, situated(at, cov=cov.expand(len(x), -1, -1))))
    return _limit(transition, action, ceiling(system.zeros()), "The I-KF", ("(I - K H) F", "G", "K R K'"))


@torch.no_grad()
def require_constant(system: System, channel: Channel, noise_only: bool = False) -> None:
    """Refuse a `channel` whose slope or noise changes from step to step. A known offset may."""
    name = channel.function.name
    if noise_only:
        channel.require_additive("A steady state", "steady=False")
    if not (channel._asks_for("k", "t", "u", "last_u") or asks_for_command(channel)):
        return
    x, first = _probe(system)
    generator = torch.Generator().manual_seed(0)

    def parts(at: Step) -> list[Tensor]:
        return [channel.noise_cov(x, at)] if noise_only else list(tangent(channel, x, at)[1:3])

    def drawn(like: Tensor | None) -> Tensor | None:  # Positive, since an input may be a variance.
        return None if like is None else (0.1 + 2 * torch.rand(like.shape, generator=generator)).to(like)

    usual = parts(first)
    for k in (*range(1, 101), *LATE_STEPS) if channel._asks_for("k", "t") else (1, 2):
        at = changed(first, k=k, u=drawn(first.u), last_u=drawn(first.u), command=drawn(first.command))
        if not all(torch.allclose(new, old, rtol=1e-9, atol=0) for new, old in zip(parts(at), usual, strict=True)):
            raise InputError(
                f"There is no steady state, because the model varies in time: the slope of {name} or its noise "
                "depends on k, t, an input or the command."
            )


def unseen_mode(slope: Tensor, sight: Tensor, least: float = 0.0, most: float = torch.inf) -> float | None:
    """The size of an eigenvalue of `slope`, within these bounds, whose mode `sight` misses (Hautus's test)."""
    slope, sight = slope.detach(), sight.detach()
    sight = sight / sight.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    identity = torch.eye(len(slope)).to(slope)
    for value in torch.linalg.eigvals(slope):
        sizes = torch.linalg.svdvals(torch.cat([slope - value * identity, sight.to(value.dtype)]))
        if least <= value.abs() <= most and sizes[-1] <= 1e-7 * sizes[0].clamp_min(1):
            return float(value.abs())
    return None


def _limit(transition: Affine, sensor: Affine, infinite: float, whose: str, names: tuple[str, str, str]) -> Limit:
    observed = ~(diagonal(sensor.noise_cov) >= infinite)
    sensor = observed_part(sensor, observed)
    if (gains := limit(transition, sensor, None if surely(observed) else observed)) is not None:
        return Limit(transition, sensor, gains, names)
    f, h, q = names
    if not all(part.isfinite().all() for part in (*transition[1:3], *sensor[1:3])):
        reason = "its model has numbers that are not finite"
    elif (size := unseen_mode(transition.slope, sensor.slope, 1 - UNIT_CIRCLE)) is not None:
        reason = (
            f"the pair ({f}, {h}) is not observable, nor even detectable. No observation shows a mode whose "
            f"eigenvalue has size {size:.6g}, so its error never decays"
        )
    elif unseen_mode(transition.slope.mT, transition.noise_cov, 1 - UNIT_CIRCLE, 1 + UNIT_CIRCLE) is not None:
        reason = (
            f"the pair ({f}, {q}) is not controllable, nor even stabilisable. No noise reaches a mode whose "
            "eigenvalue has size 1, so its gain falls towards zero for ever"
        )
    else:
        reason = "its observation noise is not positive definite, or the noises are too far apart in size for float64"
    raise InputError(f"{whose} has no steady state, because a stability condition fails: {reason}.")


def _probe(system: System) -> tuple[Tensor, Step]:
    x, at = system.probe()
    return x.new_zeros(len(x), x.shape[-1], dtype=torch.float64), at


def _single(model: Affine) -> Affine:
    return Affine(model.value[0], _first(model.slope), _first(model.noise_cov))


def _first(matrices: Tensor) -> Tensor:
    return matrices if matrices.ndim == 2 else matrices[0]
