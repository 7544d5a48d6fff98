"""An RKHS filter predicts through the model that it has learned so far."""

from collections.abc import Sequence

from torch import Tensor

from torchinv.core.step import Step
from torchinv.foresight.moments import mixed, of_affine, precisely, samples_of
from torchinv.foresight.predicting import Predictive, blind, predicted
from torchinv.rkhs.forward import RKHSFilter
from torchinv.rkhs.inverse import InverseRKHSFilter
from torchinv.rkhs.online_em import RKHSBelief
from torchinv.rkhs.smoothing import GaussianSmoother


@predicted.register(RKHSFilter)
@predicted.register(InverseRKHSFilter)
def _rkhs(module: RKHSFilter | InverseRKHSFilter, belief: RKHSBelief, known: Sequence[Tensor], at: Step) -> Predictive:
    em, ahead = module.em, blind(module, belief, known, at).state
    h, space = em.equations(belief, known[0] if em.anchored else None, at)[1], em.smoother.observed_space
    if isinstance(em.smoother, GaussianSmoother):
        (ahead,) = precisely(ahead)
        return of_affine(em.smoother._pushed(h, ahead, at), ahead.cov, space, module.zeros())
    members, log_weights = samples_of(em.smoother.estimate(ahead))
    return Predictive(*mixed(h.function(members), h.noise_cov.unsqueeze(-3), log_weights, space, is_ensemble=True))
