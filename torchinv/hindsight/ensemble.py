"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016): members move back by a regression on their own forecasts.

Each row is regressed on the next one only, so a correlation that is due to chance dies out with the distance, where an
update of all past rows by each observation would add them up. Each member is moved by the regression on the others, so
that overfitting shows as spread.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchinv.core.driver import Options
from torchinv.core.ensemble import ensemble_estimate
from torchinv.core.estimate import Estimate
from torchinv.core.filter_base import Belief
from torchinv.core.hindsight import smoother_of
from torchinv.core.linalg import matmul, safe_sqrt
from torchinv.core.particles import Particles
from torchinv.core.space import Space
from torchinv.core.step import Step, changed
from torchinv.forward.ensemble import EnKF
from torchinv.forward.particle import GPF
from torchinv.hindsight.smoother import Smoother
from torchinv.inverse.base import replay
from torchinv.inverse.ensemble import InverseEnKF
from torchinv.inverse.particle import InverseGPF

ROUNDINGS = 30  # A spread of fewer than these is no signal to regress on.
LEAST_RIDGE = 1e-10  # Ridges are added to a correlation matrix.
RIDGES = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
MEMBERS_PER_COMPONENT = 5  # With fewer, cross-validation chooses one of the ridges.


class Moved(NamedTuple):
    carried: Tensor  # (*batch, M, d), to the row before. Carrying the corrections too would amplify them.
    shown: Tensor  # corrected for overfitting


class Regression(NamedTuple):
    """Of the members before a step on their forecasts."""

    members: Tensor  # (*batch, M, d)
    forecasts: Tensor
    slope: Tensor  # (*batch, d, d), for rows
    # Without a member, the slope would be less by the outer product of its pull and its miss.
    pulls: Tensor
    misses: Tensor

    def members_given(self, later: Tensor, space: Space) -> Moved:
        shifts = space.wrap(later - self.forecasts).double()
        members = self.members + matmul(shifts, self.slope).to(later)
        overfit = ((shifts * self.pulls).sum(-1, keepdim=True) * self.misses).to(later)
        return Moved(space.wrap(members), space.wrap(members - overfit))


def regression(members: Tensor, forecasts: Tensor, space: Space, taper: Tensor | None = None) -> Regression:
    count, dim = members.shape[-2:]
    targets, inputs = (space.centre(points.double())[1] for points in (members, forecasts))
    rounding = (ROUNDINGS * torch.finfo(forecasts.dtype).eps * forecasts.detach().abs().amax(-2)).double().square()
    variances = inputs.detach().square().mean(-2) + rounding
    scales = torch.where(variances > 0, count * variances, 1.0).rsqrt().unsqueeze(-2)
    inputs = inputs * scales
    gram, cross = inputs.mT @ inputs, inputs.mT @ targets
    ridge = count * rounding * scales.squeeze(-2).square() + LEAST_RIDGE
    if taper is not None:
        gram, cross, ridge = gram * taper, cross * taper, ridge + RIDGES[0]
    elif count < MEMBERS_PER_COMPONENT * dim + 2:
        ridge = ridge + _best_ridge(inputs, targets)
    factor = torch.linalg.cholesky_ex(gram + ridge.diag_embed())[0]
    slope = torch.cholesky_solve(cross, factor)
    pulls = torch.cholesky_solve(inputs.mT, factor).mT
    if taper is not None:  # Each component then rests on few others, and there is little to overfit.
        return Regression(members, forecasts, scales.mT * slope, pulls * 0, targets * 0)
    misses = (targets - inputs @ slope) / (1 - 1 / count - (pulls * inputs).sum(-1, keepdim=True))
    return Regression(members, forecasts, scales.mT * slope, pulls * scales, misses)


@torch.no_grad()
def _best_ridge(inputs: Tensor, targets: Tensor) -> Tensor:
    """(*batch, 1): the one with which the other members predict each member best."""
    basis, sizes, _ = torch.linalg.svd(inputs.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    spread = safe_sqrt(targets.square().mean(-2, keepdim=True))
    targets = targets / torch.where(spread > 0, spread, 1.0)
    along, errors = basis.mT @ targets, []
    for ridge in RIDGES:
        fitted = basis * (sizes.square() / (sizes.square() + ridge)).unsqueeze(-2)
        free = 1 - 1 / inputs.shape[-2] - (fitted * basis).sum(-1, keepdim=True)
        errors.append(((targets - fitted @ along) / free).square().sum((-2, -1)))
    return inputs.new_tensor(RIDGES)[torch.stack(errors, -1).argmin(-1, keepdim=True)]


class EnsembleSmoother(Smoother):
    def __init__(self, module: Any) -> None:
        super().__init__(module)
        self.taper = None
        if module.localisation is not None:
            taper = module.system.grid.tapers("state", (module.space.dim,) * 2, module.localisation)[0]
            self.taper = torch.from_numpy(taper).to(module.zeros().device)

    def start(self, belief: Belief) -> Tensor:
        members: Tensor = self.module._xhat(belief.members) if isinstance(self.module, InverseEnKF) else belief.members
        return members

    def step(
        self, belief: Belief, frame: Tensor, data: Sequence[Tensor], at: Step
    ) -> tuple[Belief, Tensor, Regression]:
        belief, forecasts = self.module._assimilate(belief, *data, at)
        link, inflation = regression(frame, forecasts, self.module.space, self.taper), self.module.update.inflation
        if isinstance(inflation, Tensor) or inflation != 1:
            # It stands for a noise in the dynamics, which loosens each row from the next.
            growth = (1 + (inflation - 1) * (~data[-1].isnan().all(-1)).double()[..., None, None]).clamp_min(1)
            link = link._replace(slope=link.slope / growth, pulls=link.pulls / growth)
        return belief, self.start(belief), link

    def newest(self, frame: Tensor) -> Moved:
        return Moved(frame, frame)

    def back(self, frame: Tensor, link: Regression, later: Moved) -> Moved:
        return link.members_given(later.carried, self.module.space)

    def summary(self, frame: Tensor, insight: Moved, options: Options) -> Estimate:
        return ensemble_estimate(insight.shown, self.module.space, frame[..., 0, 0], options.keep_cov)


class RedrawingSmoother(Smoother):
    """A Gaussian particle filter's particles have no parents, so a trial step stands in for an ensemble's forecast."""

    def __init__(self, module: GPF | InverseGPF) -> None:
        super().__init__(module)
        self.generator = Generator(module.zeros().device)  # which leaves the filter's own draws as they are

    def step(
        self, belief: Particles, frame: Particles, data: Sequence[Tensor], at: Step
    ) -> tuple[Particles, Particles, Regression]:
        module, trial = self.module, changed(at, generator=self.generator)
        after = module.step(belief, *data, at)
        if isinstance(module, GPF):
            members, points = module._redraw(belief, trial).states, after.states
            forecasts = module.system.dynamics.sample(members, trial)
        else:
            attackers = module._resample(belief, None, trial)[0].states
            moved = replay(module.system, module.assumed, attackers, data[0], trial)
            members, forecasts, points = map(module.assumed.mean, (attackers, moved, after.states))
        # A trial that is lost says nothing, as if it had been forecast at the centre.
        is_lost = ~forecasts.isfinite().all(-1, keepdim=True)
        forecasts = torch.where(is_lost, forecasts.where(~is_lost, torch.nan).nanmedian(-2, True).values, forecasts)
        return after, after._replace(states=after.without_lost(points)), regression(members, forecasts, module.space)

    def newest(self, frame: Particles) -> Particles:
        return frame._replace(states=Moved(frame.states, frame.states))

    def back(self, frame: Particles, link: Regression, later: Particles) -> Particles:
        return later._replace(states=link.members_given(later.states.carried, self.module.space))

    def summary(self, frame: Particles, insight: Particles, options: Options) -> Estimate:
        return insight.estimate(insight.states.shown, self.module.space, options.keep_cov)


smoother_of.register(EnKF, EnsembleSmoother)
smoother_of.register(InverseEnKF, EnsembleSmoother)
smoother_of.register(GPF, RedrawingSmoother)
smoother_of.register(InverseGPF, RedrawingSmoother)
