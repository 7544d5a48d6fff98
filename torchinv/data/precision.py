"""Tells whether float32 can resolve a log. Map coordinates, for one, round to half a metre."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch

from torchinv.core.step import Step
from torchinv.model.equation import situated
from torchinv.model.system import System
from torchinv.model.trajectories import Trajectories

TOLERANCE = 0.01  # rounding, as a share of a difference that matters
STRETCH, MAX_STRETCHES, MAX_SAMPLED_CELLS = 256, 64, 2**20
NUDGE = 16  # in roundings: enough to stand out from the rounding of the result
ADVICE = "Set dtype=float64 (in Python, call .double() on the filter), or subtract an origin from the coordinates."


def point_out_rounding(data: Trajectories, dtype: torch.dtype, system: System | None = None) -> None:
    """Warn if computing in `dtype` would blur these runs. Call it before converting them."""
    if dtype == torch.float32:
        runs, steps = data.active.nonzero().unbind(-1)
        rows = sampled_rows(len(runs), data.x.shape[-1] + data.a.shape[-1])
        sample = data._map(lambda values: values[None, runs[rows], steps[rows]] if values.ndim > 1 else values)
        if problem := rounding_problem(sample, system):
            warnings.warn(f"{problem}. {ADVICE}", stacklevel=2)


def sampled_rows(rows: int, width: int) -> np.ndarray:
    """Stretches of rows from all over a log, so that judging it costs the same whatever its length."""
    count = min(max(MAX_SAMPLED_CELLS // (STRETCH * max(width, 1)), 2), MAX_STRETCHES)
    if rows <= count * STRETCH:
        return np.arange(rows)
    return (np.linspace(0, rows - STRETCH, count).astype(int)[:, None] + np.arange(STRETCH)).ravel()


def rounding_problem(sample: Trajectories, system: System | None = None) -> str | None:
    """What float32 would blur in `sample`, whose one run holds the `sampled_rows`. A `system` adds its noise."""
    vectors = {
        role: values[0].double().numpy(force=True)
        for role in ("x", "a", "y", "xhat", "u")
        if (values := getattr(sample, role)) is not None and values.shape[-1]
    }
    with np.errstate(all="ignore"):
        for role, scale, meaning in _scales(vectors):
            values = vectors[role]
            rounding = np.abs(values - values.astype(np.float32))
            telling = scale > 1e-13 * np.abs(values)  # less is a constant, up to float64's own rounding
            # Any column has a few changes that are tiny by chance.
            blurred = 4 * (telling & (rounding > TOLERANCE * scale)).sum(0) > telling.sum(0)
            if blurred.any():
                index = int(blurred.argmax())
                row = np.nanargmax(rounding[:, index])
                return (
                    f"float32 rounds {role}[{index}] = {values[row, index]:.12g} by {rounding[row, index]:.2g}, "
                    f"which is too much beside {meaning}"
                )
    return _against_noise(sample, system) if system is not None and "x" in vectors else None


def _scales(vectors: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, str]]:
    """For each value, a difference that must survive rounding."""
    for role, values in vectors.items():
        last_seen = np.maximum.accumulate(np.arange(len(values))[:, None] * ~np.isnan(values))
        held = np.take_along_axis(values, last_seen, 0)
        yield role, np.abs(np.diff(held, axis=0, prepend=np.nan)), "its changes from row to row"
    if "x" in vectors and "xhat" in vectors:
        yield "xhat", np.abs(vectors["xhat"] - vectors["x"]), "the attacker's error"


@torch.no_grad()
def _against_noise(sample: Trajectories, system: System) -> str | None:
    """A fast target changes by much from row to row, but may still be measured to the centimetre."""
    if sample.x.shape[-1] != system.state_dim or (sample.u is not None and sample.u.shape[-1] != system.input_dim):
        return None  # the filter will refuse these runs
    rows = slice(None, None, max(sample.x.shape[1] // STRETCH, 1))
    x = sample.x[0, rows].to(system.zeros())
    u = system.zeros(len(x), system.input_dim) if sample.u is None else sample.u[0, rows].to(x)
    known = x.isfinite().all(-1) & u.isfinite().all(-1)
    if not known.any():
        return None
    x, u = x[known], u[known]
    rounding = torch.finfo(torch.float32).eps / 4  # relative, and typical
    signs = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).sign().to(x)
    nudged = x + NUDGE * rounding * x * signs
    for name, channel in ({"sensor": system.sensor} | ({"action": system.action} if system.has_action else {})).items():
        if not channel.is_additive:  # It may have no moments.
            continue
        command = system.probe()[1].command
        at = Step(1, u=u, last_u=u, command=None if command is None else command[0])
        if "cov" in channel.function.wanted:
            at = situated(at, cov=torch.diag_embed(torch.ones_like(x)))
        value = channel.expected(x, at)
        blur = channel.space.wrap(channel.expected(nudged, at) - value).abs() / NUDGE + rounding * value.abs()
        std = channel.noise_cov(x, at).diagonal(dim1=-2, dim2=-1).sqrt().expand_as(blur)
        blurred = (blur > TOLERANCE * std) & (std > 0)
        if blurred.any(-1).float().mean() > 0.05:
            row, index = blurred.nonzero()[-1].tolist()
            return (
                f"float32 rounds states such as {x[row].abs().max():.7g} by too much beside the model's {name} noise, "
                f"whose standard deviation is {std[row, index]:.2g}"
            )
    return None
