"""Follows the manual's walkthroughs as a reader would, at a tiny size."""

import csv
import shutil
import sys

import pytest
import torch

from helpers import QUICK, assert_close, cli, cli_error, seeded
from test_docs import EXAMPLE, ROOT, blocks, commands

OWN_SYSTEM = ROOT / "docs" / "own-system.md"
TINY = {"train": (*QUICK, "trainer.max_epochs=1", "baselines=[]"), "evaluate": ("data.test_runs=12", "data.steps=8")}


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Works in a copy of the example, which is not on the import path."""
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "copy"))
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield
    sys.modules.pop("my_model", None)


def follow(page):
    """Run a page's commands and Python in order, and return the variables."""
    scope = {"__name__": __name__}
    for language, text in blocks(page, "python", "sh"):
        if language == "python":
            exec(text, scope)
        else:
            for arguments in commands(text):
                cli(*arguments, *TINY.get(arguments[0], ()))
    return scope


def predicted_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.usefixtures("example")
def test_own_system_and_network_work_from_their_own_folder(tmp_path):
    scope = follow(OWN_SYSTEM)
    assert type(scope["inverse"].proposal) is sys.modules["my_model"].Drift
    assert scope["out"].mean.shape == (5, 40, 2)
    assert scope["out"].finite.all()
    assert len(predicted_rows(tmp_path / "copy/outputs/estimates.csv")) == 5 * 40

    del sys.modules["my_model"]
    message = cli_error("predict", "checkpoint=outputs/drift/best.ckpt", "input=outputs/runs.csv", "output=no.csv")
    assert "trust=true" in message
    assert "my_model" not in sys.modules


def test_page_shows_the_example_as_it_is():
    shown = [text for _, text in blocks(OWN_SYSTEM, "python", "yaml")]
    system, system_config, network, network_config, _ = shown
    assert (EXAMPLE / "my_model.py").read_text("utf-8").endswith(f"{system}\n\n{network}")
    assert (EXAMPLE / "conf/system/pendulum.yaml").read_text("utf-8") == system_config
    assert (EXAMPLE / "conf/proposal/drift.yaml").read_text("utf-8") == network_config


@pytest.mark.slow
def test_tutorial_runs_and_its_figures_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = follow(ROOT / "docs" / "tutorial.md")
    data, rmse = scope["data"], scope["ti"].metrics.rmse
    assert_close(rmse(scope["tracked"].mean, data.x), 6.0, atol=1.0)
    assert_close(rmse(data.x, data.xhat), 6.0, atol=1.0)
    assert_close(rmse(scope["mistaken"].mean, data.xhat), 10.0, atol=1.5)
    assert scope["out"].finite.all()
    assert len(predicted_rows(tmp_path / "outputs/tutorial/estimates.csv")) == 5 * 50


@pytest.mark.slow
@pytest.mark.usefixtures("brief_trainings")
def test_the_readmes_filter_from_lightning_runs_through_predict(tmp_path):
    scope = follow(ROOT / "README.md")
    assert scope["out"].finite.all()
    runs = scope["ti"].read_logs("outputs/runs.csv").to(torch.float32)
    with torch.no_grad():
        expected = scope["inverse"].eval()(runs.x, runs.a, generator=seeded()).mean.flatten()
    assert_close(expected, [float(row["mean0"]) for row in predicted_rows(tmp_path / "outputs/own.csv")], 1e-3)
