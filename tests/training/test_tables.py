"""What the tables say, on results whose right wording is known."""

import pytest
import torch

import torchinv as ti
from helpers import random_walk, seeded
from torchinv.core.space import Space
from torchinv.training.comparison import Contest
from torchinv.training.scoring import Scorer
from torchinv.training.tables import tables

XHAT = torch.randn(30, 40, 2, generator=seeded(), dtype=torch.float64)


def table(means, std=0.5, xhat=XHAT, groups=None, **options):
    """The true state is 0, so the guess has the error `xhat`."""
    data, scorer = ti.Trajectories(x=0 * xhat, a=xhat, xhat=xhat), Scorer(Space(2), groups=groups)
    cov = std**2 * torch.eye(2, dtype=xhat.dtype).expand(*xhat.shape, 2)
    cards = {name: scorer.inverse(ti.Estimate(mean, cov, xhat[:, 0, 0]), data) for name, mean in means.items()}
    contest = Contest(data, cards, scorer.against(data.x, None, xhat, None), scorer=scorer)
    return tables({"logged": contest}, **options)


@pytest.fixture(autouse=True)
def _narrow(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def ending(text):
    return " ".join(text.rpartition("\n\n")[2].split())


@pytest.mark.parametrize(("std", "words"), [(0.5, "about right"), (0.3, "too narrow"), (0.9, "too wide")])
def test_coverage_is_given_in_words(std, words):
    share = float(((XHAT / 2).abs() < 1.6449 * std).double().mean())
    assert f"{share:.0%} {words}" in table({"half": XHAT / 2}, std)


def test_the_last_line_is_the_verdict():
    assert table({"f": XHAT / 2}).splitlines()[-1] == "f beat the guess xhat = x, with 50% of its RMSE."
    assert ending(table({"f": -XHAT})) == "f did not beat the guess xhat = x, with 2.00 times its RMSE."
    assert ending(table({"f": 0 * XHAT})).startswith("f did not beat")
    assert ending(table({"f": XHAT / 100})).startswith("f only just beat")
    assert ending(table({"f": XHAT[:1] / 2}, xhat=XHAT[:1])).endswith("50% of its RMSE on this one run.")


def test_a_lead_from_one_run_of_many_is_no_win():
    lucky = torch.cat([XHAT[:1], 0 * XHAT[1:4]])
    assert "did not clearly beat" in ending(table({"f": lucky}, xhat=XHAT[:4]))


def test_the_verdict_is_on_the_trained_filter_or_else_the_best():
    means = {"poor": -XHAT, "good": XHAT / 2}
    assert ending(table(means)).startswith("Not clearly better than the guess: poor. The best, good, beat")
    assert ending(table(means, about_first=True)).startswith("poor did not beat")


def test_the_verdict_hides_neither_a_lost_group_nor_a_lost_run():
    mean = XHAT * torch.tensor([1.0, -0.1])
    mean[0, 5] = torch.nan
    said = ending(table({"f": mean}, groups={"position": [0], "speed": [1]}))
    assert said.endswith("but not in speed. That leaves out 1 run in which it diverged.")
    assert "diverged in every" in ending(table({"f": XHAT * torch.nan}))


@pytest.mark.parametrize("width", [60, 80, 120])
def test_nothing_is_cut_or_wrapped(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    name = "InversePF assuming EnKF"
    text = table({name: XHAT / 2e3}, xhat=XHAT / 1e3, groups={"position": [0], "velocity": [1]})
    assert max(map(len, text.splitlines())) <= width
    rows = " ".join(line for line in text.splitlines() if line.startswith(f" {name}  "))
    assert rows.count("(0.50)") == 3  # the whole, and each group
    assert "too wide" in rows


def test_rows_say_what_they_assume_and_the_keys_stay():
    system = random_walk()
    data = ti.simulate(system, ti.KF(system), runs=5, steps=6, seed=0)
    result = ti.evaluate({"mine": ti.InverseEKF(system)}, data)
    assert "\n mine assuming EKF  " in repr(result)
    assert list(result.scores["filters"]) == ["mine", "xhat = x"]
    unlabelled = ti.evaluate(ti.InverseKF(system), ti.Trajectories(x=data.x, a=data.a))
    assert "no labels" in ending(repr(unlabelled))
