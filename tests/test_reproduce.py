import re
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import reproduce
import torchinv as ti
from reproduction.claims import HELD, NOT_HELD, TOO_CLOSE, UNINFORMATIVE, Judge
from torchinv.cli.launch import CONFIGS
from torchinv.metrics.errors import Terms
from torchinv.training.comparison import Contest
from torchinv.training.scoring import Scorecard


def claims():
    configs = [OmegaConf.load(CONFIGS / "experiment" / f"{name}.yaml") for name in reproduce.EXPERIMENTS]
    return [claim.says for config in configs for claim in config.claims]


def judged(page):
    return re.findall(
        r"^\| (.+) \| \*\*(?:held|not held|too close to call|uninformative)\*\* \|", page.read_text("utf-8"), re.M
    )


@pytest.mark.slow
def test_quick_mode_judges_every_claim(tmp_path):
    reproduce.main(["--quick", "--output", str(tmp_path)])
    assert judged(tmp_path / "reproduction.md") == claims()
    assert sorted(figure.stem for figure in (tmp_path / "figures").iterdir()) == reproduce.EXPERIMENTS
    before = (tmp_path / "reproduction.md").read_text("utf-8")
    reproduce.main(["thesis_4_1_linear", "--quick", "--output", str(tmp_path)])
    assert (tmp_path / "reproduction.md").read_text("utf-8") == before
    with pytest.raises(SystemExit):
        reproduce.main(["thesis_4_1_linear", "--output", str(tmp_path)])


def test_the_page_in_the_docs_has_every_claim():
    assert judged(Path(__file__).parents[1] / "docs" / "reproduction.md") == claims()


@pytest.mark.parametrize(
    ("check", "verdict"),
    [
        ("rmse(base / A) < rmse(worse / A)", HELD),  # a 2% gap shows only because the runs are paired
        ("rmse(base / A) > rmse(worse / A)", NOT_HELD),
        ("rmse(base / A) ~ rmse(worse / A)", HELD),
        ("rmse(base / A) ~ rmse(double / A)", NOT_HELD),
        ("rmse(base / A) < rmse(shuffled / A)", TOO_CLOSE),
        ("rmse(base / A) ~ rmse(shuffled / A)", TOO_CLOSE),
        ("rmse(base / A) < rmse(same / A)", NOT_HELD),  # always lower, but by next to nothing
        ("rmse(worse / A) >~ rmse(base / A)", HELD),
        ("rmse(base / A) <~ rmse(worse / A)", HELD),
        ("rmse(double / A) >~ rmse(base / A)", NOT_HELD),
        ("rmse(double / A) >> rmse(base / A)", HELD),
        ("rmse(base / A) << rmse(worse / A)", NOT_HELD),
        ("rmse(base / A) < rmse(useless / A)", HELD),
        ("rmse(useless / A) < rmse(awful / A)", UNINFORMATIVE),
        ("late(useless / A) ~ late(useless / A)", UNINFORMATIVE),
        ("rmse(useless / A) > rmse(awful / A)", NOT_HELD),
        ("seconds(useless / A) > seconds(awful / A)", HELD),
        ("gap(base / A) > 0", HELD),
        ("bound(base / A) ~ 0.1", HELD),
    ],
)
def test_verdicts(judge, check, verdict):
    assert judge.check(check).verdict == verdict


def test_one_uninformative_check_or_a_stated_reason_discounts_a_claim(judge):
    sound, empty = "rmse(base / A) < rmse(worse / A)", "rmse(useless / A) < rmse(awful / A)"
    assert judge.claim({"says": "", "checks": [sound]}).verdict == HELD
    assert judge.claim({"says": "", "checks": [sound, empty]}).verdict == UNINFORMATIVE
    assert judge.claim({"says": "", "checks": [sound], "moot": "It cannot fail."}).verdict == UNINFORMATIVE


@pytest.fixture
def judge():
    squared = torch.randn(40, 1).square().expand(-1, 8)
    factors = {"base": 1, "same": 1.001, "worse": 1.04, "double": 4, "useless": 9, "awful": 25}
    errors = {name: factor * squared for name, factor in factors.items()} | {"shuffled": squared.flip(0)}
    cards = {name: Scorecard({"rmse": 1.0}, {"squared_error": Terms(e, e >= 0)}) for name, e in errors.items()}
    data = ti.Trajectories(x=squared[..., None], a=squared[..., None])
    contest = Contest(data, cards, cards["useless"], bounds={"inverse": torch.full((8,), 0.1)})
    return Judge({"A": contest}, lambda _, defender: {"useless": 3.0, "awful": 1.0}[defender])
