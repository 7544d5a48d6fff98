import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk
from torchinv.core.space import Space
from torchinv.training.scoring import Scorer

REPEATS, STEPS = 150, 12


def scores_of_an_exact_filter(rng, runs, root, ragged):
    """Errors that are correlated over time and shrink a hundredfold, with their true covariance."""
    draws = rng.normal(size=(runs, STEPS, root.shape[1]))
    for k in range(1, STEPS):
        draws[:, k] = 0.6 * draws[:, k - 1] + 0.8 * draws[:, k]
    size = np.geomspace(10, 0.1, STEPS)[:, None]
    truth = torch.tensor(draws @ root.T * size).float()
    cov = torch.tensor(root @ root.T * size[..., None] ** 2).float().expand(runs, -1, -1, -1)
    lengths = rng.integers(STEPS // 2, STEPS + 1, runs) if ragged else None
    if ragged:
        truth[:, 1:][torch.tensor(rng.random((runs, STEPS - 1)) < 0.3)] = torch.nan
    scorer = Scorer(Space(len(root)))
    return scorer.against(torch.zeros_like(truth), cov, truth, lengths).scores


@pytest.mark.parametrize(
    ("runs", "root", "ragged"),
    [
        (60, np.ones((1, 1)), False),
        (60, np.tri(3), False),
        (25, np.tri(3), True),
        (6, np.tri(2), False),
        (4, np.tri(6), False),
        (4, np.linspace(0.3, 1.7, 6)[:, None], True),  # a singular covariance
    ],
)
def test_an_exact_filter_scores_zero_and_the_standard_errors_are_the_scatter_of_the_scores(runs, root, ragged):
    rng = np.random.default_rng(0)
    repeats = [scores_of_an_exact_filter(rng, runs, root, ragged) for _ in range(REPEATS)]
    found = {name: np.array([scores[name] for scores in repeats]) for name in repeats[0]}
    plain_bias = 4.35 / runs if runs >= 30 else 0
    assert abs(found["nci"].mean()) < plain_bias + 4 * found["nci"].std() / REPEATS**0.5
    for name in ("nci", "rmse", "anees", "coverage", "state_log_likelihood"):
        # The scatter is known to 6%. Four times that, and a fifth for first-order theory on a handful of runs.
        assert 1 / 1.5 < np.sqrt(np.mean(found[f"{name}_se"] ** 2)) / found[name].std() < 1.5, name


def test_with_many_runs_the_nci_is_the_textbook_formula():
    rng = np.random.default_rng(0)
    error, cov = rng.standard_t(4, size=(40, 5, 2)), np.array([[2.0, 0.5], [0.5, 1.0]])
    moment = np.einsum("rsi,rsj->sij", error, error) / 40
    claimed = np.einsum("rsi,ij,rsj->rs", error, np.linalg.inv(cov), error)
    deserved = np.einsum("rsi,sij,rsj->rs", error, np.linalg.inv(moment), error)
    nci = ti.metrics.nci(0 * error, np.broadcast_to(cov, (40, 5, 2, 2)), error, per_step=True)
    assert_close(nci, 10 * np.log10(claimed / deserved).mean(0), atol=1e-6)


def test_one_longer_run_hardly_moves_the_nci():
    system = random_walk(process_noise=1e-4, prior=ti.Gaussian([0.0], 100.0))
    data = ti.simulate(system, ti.KF(system), 200, 41, seed=0)
    out, scorer = ti.KF(system)(data.y), Scorer(system.space)
    even, ragged = (scorer.against(out.mean, out.cov, data.x, [first] + [40] * 199).scores for first in (40, 41))
    assert ragged["nci"] == pytest.approx(even["nci"], abs=0.01)  # one term in 8,000
    assert float(ti.metrics.nci(out.mean, out.cov, data.x, lengths=[41] + [40] * 199)) == pytest.approx(ragged["nci"])


@pytest.mark.parametrize("runs", [1, 3, 10])
def test_few_runs_still_show_overconfidence(runs):
    truth, scorer = torch.randn(runs, 2000, 3), Scorer(Space(3))
    scores = scorer.against(0 * truth, torch.eye(3).expand(runs, 2000, 3, 3) / 10, truth, None).scores
    assert scores["nci"] == pytest.approx(10, abs=0.4)  # A term's standard deviation is 4.2 dB.
