"""Training objectives."""

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.estimate import Estimate
from torchinv.core.linalg import identity_like, whitener
from torchinv.core.space import Space
from torchinv.systems.trajectories import Trajectories

# Added to the scaled covariance, so that collapsed particles give a large loss and not an infinite one.
VARIANCE_FLOOR = 1e-3


class Loss(nn.Module):
    """A weighted sum of up to three terms, each a mean over the components that have data.

    Args:
        mse: The squared error against xhat.
        state_nll: The negative log-density of xhat under a Gaussian with the filter's mean and covariance.
        action_nll: The negative log-likelihood of the actions, which needs no labels.
    """

    def __init__(self, mse: float = 0.0, state_nll: float = 0.0, action_nll: float = 0.0) -> None:
        super().__init__()
        weights = {"mse": mse, "state_nll": state_nll, "action_nll": action_nll}
        if not all(isinstance(w, int | float) and w >= 0 for w in weights.values()) or not any(weights.values()):
            raise InputError(f"Loss weights must be numbers of zero or more, and not all zero. Got {weights}.")
        self.weights = {name: weight for name, weight in weights.items() if weight}

    @property
    def needs_labels(self) -> bool:
        return self.weights.keys() != {"action_nll"}

    def forward(self, estimate: Estimate, data: Trajectories, space: Space, scale: Tensor) -> dict[str, Tensor]:
        """Each term and, under "loss", their weighted sum. Errors are divided by `scale` (n,) first."""
        terms = {}
        if "action_nll" in self.weights:
            observed = ~data.a.isnan() & data.active.unsqueeze(-1)
            terms["action_nll"] = -estimate.log_likelihood.sum() / observed.sum().clamp_min(1)
        if self.needs_labels:
            if data.xhat is None:
                raise InputError("This loss needs the labels xhat. Without them, use loss=action.")
            labels = torch.where(data.active.unsqueeze(-1), data.xhat, torch.nan)
            error, labelled = space.residual(labels, estimate.mean)
            error, count = error / scale, labelled.sum().clamp_min(1)
            if "mse" in self.weights:
                terms["mse"] = error.square().sum() / count
            if "state_nll" in self.weights:
                cov = estimate.cov / scale.outer(scale) + VARIANCE_FLOOR * identity_like(estimate.cov)
                terms["state_nll"] = -whitener(cov, labelled).log_prob(error).sum() / count
        return {
            "loss": torch.stack([self.weights[name] * term for name, term in terms.items()]).sum(),
            **terms,
        }


def error_scale(data: Trajectories, space: Space) -> Tensor:
    """The RMS error (n,) of the guess xhat = x. Dividing by it makes losses free of units."""
    if data.xhat is None:
        return data.x.new_ones(space.dim)
    scale = space.wrap(data.xhat - data.x)[data.active].square().nanmean(0).sqrt()
    return torch.where(scale > 0, scale, 1.0)
