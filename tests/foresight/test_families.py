"""What the predictions of every family promise."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import MultivariateNormal

from helpers import assert_close, seeded, sequences
from test_contract import Case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchinv.AccuracyWarning")]
# Their likelihood is the density of their prediction.
GAUSSIAN = """DEKF OneStepSOEKF UKF-correntropy EnKF InverseOneStepEKF InverseEnKF InverseUnknownInputKF-feedthrough
RKHSEnKF InverseRKHSUKF DifferentiableEnKF DifferentiableInverseEnKF-assumed InverseGRU-guesses""".split()  # noqa: SIM905
OTHERS = """PF-ess GSEKF GSPF UnknownInputEKF InversePF-PF InverseGSPF DifferentiablePF DifferentiablePF-free
DifferentiableInversePF-flow DifferentiableInversePF-memory""".split()  # noqa: SIM905


@pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")
@pytest.mark.parametrize("name", GAUSSIAN + OTHERS)
@torch.no_grad()
def test_a_prediction_comes_first_and_changes_nothing(name):
    case = Case(name)
    data = case.data = replace(case.data, lengths=torch.tensor([6, 3, 5]))
    plain, out = case.run(), case.run(keep_prediction=True)
    assert all(value is None or getattr(out, field).equal(value) for field, value in vars(plain).items())
    assert_close(out.step_log_likelihood.sum(1), out.log_likelihood)
    assert not out.step_log_likelihood[~data.active].any()

    other = case.run(case.with_observations((slice(None), 2), 3.0), keep_prediction=True)
    assert other.prediction[:, :3].equal(out.prediction[:, :3])
    assert other.prediction_cov[:, :3].equal(out.prediction_cov[:, :3])
    assert not other.prediction[0, 3].equal(out.prediction[0, 3])
    log_density = MultivariateNormal(out.prediction, out.prediction_cov).log_prob(getattr(data, case.observed))
    if name in GAUSSIAN:
        assert_close(out.step_log_likelihood, log_density * data.active)

    future = {"future_u": data.u[:, :2], "future_dt": 0.5, "generator": seeded()}
    ahead = case.filter.forecast(
        *sequences(case.filter, data), 2 if case.observed == "y" else data.x[:, :2], **data.context, **future
    )
    assert ahead.mean.shape == ahead.prediction.shape == (3, 2, 2)
    assert ahead.finite.all()
    assert ahead.log_likelihood.equal(plain.log_likelihood)
