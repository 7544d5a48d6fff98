"""The commands on forward filters, and on logs of measurements alone."""

import json

import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import assert_close, cli, cli_error
from torchinv.data.writing import write_runs

SYSTEM = ti.systems.Linear3()
MODEL = ("system=linear3", "forward=kf")


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = ti.simulate(SYSTEM, ti.KF(SYSTEM), 4, 6, seed=0)
    write_runs(tmp_path / "all.csv", data)
    pd.read_csv("all.csv")[["run", "k", "y0", "y1"]].to_csv("y.csv", index=False)
    ti.save(ti.KF(SYSTEM), "kf.ckpt")
    return data


@pytest.mark.parametrize(
    "words", [(*MODEL, "input=y.csv"), (*MODEL, "inverse=none", "input=all.csv"), ("checkpoint=kf.ckpt", "input=y.csv")]
)
def test_predict(data, words):
    cli("predict", *words, "output=out.csv")
    out = ti.KF(SYSTEM)(data.y)
    assert_close(torch.cat([out.mean, out.std], -1).flatten(0, 1), pd.read_csv("out.csv").to_numpy()[:, 2:], 1e-5)


@pytest.mark.slow
def test_evaluate(data, tmp_path, capsys):
    def scores(*words):
        cli("evaluate", *words, "output_dir=out", "overwrite=true")
        return json.loads((tmp_path / "out/metrics.json").read_text())

    out = ti.KF(SYSTEM)(data.y)
    alone = scores("system=linear3", "forward=kf,ukf", "data.path=y.csv")
    assert list(alone["filters"]) == ["kf", "ukf"]
    assert alone["action_log_likelihood"] == pytest.approx(out.log_likelihood.mean().item() / 6, rel=1e-5)
    labelled = scores("checkpoint=kf.ckpt", "data.path=all.csv")
    assert labelled["rmse"] == pytest.approx(ti.metrics.rmse(out.mean, data.x).item(), rel=1e-5)
    assert "RMSE" in capsys.readouterr().out
    small = ("data.test_runs=5", "data.steps=4")
    against_x = scores(*MODEL, "inverse=ikf", *small)["attackers"]["KF"]["forward"]
    assert scores(*MODEL, "inverse=none", *small)["rmse"] == pytest.approx(against_x["rmse"], rel=1e-5)


@pytest.mark.usefixtures("data")
def test_a_forward_filter_beside_a_full_log_is_not_silently_ignored(capsys):
    assert "add inverse=none" in cli_error("evaluate", *MODEL, "data.path=all.csv")
    cli("predict", *MODEL, "input=all.csv", "output=out.csv")
    assert "add inverse=none" in capsys.readouterr().err
