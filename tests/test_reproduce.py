import re
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import reproduce
import torchinv as ti
from reproduction.claims import HELD, NOT_HELD, TOO_CLOSE, Judge
from torchinv.cli.comparison import Contest
from torchinv.cli.launch import CONFIGS
from torchinv.metrics.errors import Terms
from torchinv.training.scoring import Scorecard


def claims():
    configs = [OmegaConf.load(CONFIGS / "experiment" / f"{name}.yaml") for name in reproduce.EXPERIMENTS]
    return [claim.says for config in configs for claim in config.claims]


def judged(page):
    return re.findall(r"^\| (.+) \| \*\*(?:held|not held|too close to call)\*\* \|", page.read_text("utf-8"), re.M)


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
        ("gap(base / A) > 0", HELD),
        ("bound(base / A) ~ 0.1", HELD),
    ],
)
def test_verdicts(check, verdict):
    squared = torch.randn(40, 1).square().expand(-1, 8)
    errors = {"base": squared, "worse": 1.04 * squared, "double": 4 * squared, "shuffled": squared.flip(0)}
    cards = {name: Scorecard({}, {"squared_error": Terms(e, e >= 0)}) for name, e in errors.items()}
    data = ti.Trajectories(x=squared[..., None], a=squared[..., None])
    assert (
        Judge({"A": Contest(data, cards, None, bounds={"inverse": torch.full((8,), 0.1)})}).check(check).verdict
        == verdict
    )
