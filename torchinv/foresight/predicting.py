"""The distribution of a row's observation before it is seen, which each family registers its own way to."""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter_base import Belief, Filter
from torchinv.core.linalg import diagonal
from torchinv.core.prediction import foreseen
from torchinv.core.step import Step
from torchinv.core.tensors import rehearsal
from torchinv.model.distributions import ceiling

WHO_CAN = (
    "The filters that know their system can, and so can InverseGRU, and a learned filter with a GaussianObservation, "
    "KnownObservation, SensorObservation or FlowObservation."
)


class Predictive(NamedTuple):
    mean: Tensor | None  # (*batch, m). None, like `cov`, if the noise has no moments.
    cov: Tensor | None  # broadcasts to (*batch, m, m)
    draw: Callable[[], Tensor] | None = None  # one observation for each entry. None if the Gaussian will do.

    @property
    def fields(self) -> dict[str, Tensor]:
        """Those of an `Estimate`, with infinity in place of the large number that stood in for it."""
        if self.mean is None or self.cov is None:
            return {}
        cov = torch.where(is_unbounded(self.cov).diag_embed(), torch.inf, self.cov)
        return {"prediction": self.mean, "prediction_cov": cov.expand(*self.mean.shape, -1)}


@singledispatch
def predicted(module: Any, belief: Belief, known: Sequence[Tensor], at: Step) -> Predictive:
    """What `belief`, of the step before, says about the observation of the step `at`. `known` is [] or [x]."""
    raise InputError(f"{type(module).__name__} has no model of its observations, so it cannot predict one. {WHO_CAN}")


@foreseen.register
def _foreseen(module: Filter, belief: Belief, known: Sequence[Tensor], at: Step) -> dict[str, Tensor]:
    """The real step then gets the same draws, as if nobody had asked."""
    like = module.zeros()
    with rehearsal(at.generator, like), rehearsal(None, like):
        return predicted(module, belief, known, in_loop(module, belief, at)).fields


def in_loop(module: Any, belief: Belief, at: Step) -> Step:
    """`at` with a forward filter's own command, if its loop is closed."""
    is_commanding = getattr(module, "closed_loop", False) and "y" in module._data_dims()
    commanded: Step = module.system.commanded(module, belief, at) if is_commanding else at
    return commanded


def unseen(module: Filter, *batch: int) -> Tensor:
    """Observations that are all missing."""
    *_, dim = module._data_dims().values()
    return module.zeros(*batch, dim) + torch.nan


def blind(module: Any, belief: Belief, known: Sequence[Tensor], at: Step) -> Belief:
    """The belief after a step in which nothing is observed."""
    batch = (known[0] if known else module.mean(belief)).shape[:-1]
    return module.step(belief, *known, unseen(module, *batch), at)


def is_unbounded(cov: Tensor) -> Tensor:
    """For each component. The stand-in for infinity may have been rounded in an average."""
    return diagonal(cov) >= ceiling(cov) / 2
