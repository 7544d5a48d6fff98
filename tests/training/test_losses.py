import pytest
import torch
from scipy.stats import norm

import torchinv as ti
from helpers import assert_close, double
from torchinv.training.losses import VARIANCE_FLOOR, Loss

NAN = torch.nan


def test_each_term_counts_only_what_is_there():
    xhat, a = double([[[2, NAN], [4, 3], [99, 99]]]), double([[[1], [NAN], [99]]])
    data = ti.Trajectories(x=torch.zeros_like(xhat), a=a, xhat=xhat, lengths=torch.tensor([2]))
    estimate = ti.Estimate(torch.zeros_like(xhat), double([[4, 0], [0, 9]]).expand(1, 3, 2, 2), double([-5.0]))
    terms = Loss(1.0, 2.0, 3.0)(ti.InverseGRU(2, 1), estimate, data, double([2.0, 1.0]))
    state_nll = -norm(0, [(v + VARIANCE_FLOOR) ** 0.5 for v in (1, 1, 9)]).logpdf([1, 2, 3]).mean()
    assert_close(terms["mse"], 14 / 3)
    assert_close(terms["state_nll"], state_nll)
    assert_close(terms["action_nll"], 5.0)
    assert_close(terms["loss"], 14 / 3 + 2 * state_nll + 15)


@pytest.mark.parametrize("weights", [{}, {"mse": -1.0}, {"mse": "a"}])
def test_weights_are_checked(weights):
    with pytest.raises(ti.InputError, match="Loss weights"):
        Loss(**weights)
