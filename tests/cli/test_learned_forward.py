"""Learned forward filters on the command line, and a simulated truth that differs from the filters' model."""

import json
import shutil

import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import QUICK, assert_close, cli, cli_error

pytestmark = pytest.mark.usefixtures("unrendered")
TRAIN = ("train", "inverse=none", *QUICK, "pretrain.steps=2")


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def model_free(tmp_path_factory):
    folder = tmp_path_factory.mktemp("free")
    cli(*TRAIN, "forward=dpf", "forward.system=false", "forward.particles=8", f"output_dir={folder}")
    return folder / "best.ckpt"


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    cli("simulate", "experiment=lorenz_crude", "runs=12", "steps=6", f"output={folder / 'labelled.csv'}")
    pd.read_csv(folder / "labelled.csv")[["run", "k", "y0", "y1", "y2"]].to_csv(folder / "bare.csv", index=False)
    return folder


@pytest.mark.slow
def test_the_truth_is_simulated_and_not_the_model(tmp_path):
    quiet = ("+system.process_noise=0", "runs=1", "steps=1")
    cli("simulate", "experiment=lorenz_crude", *quiet, f"output={tmp_path / 'runs.csv'}")
    table = pd.read_csv(tmp_path / "runs.csv")
    assert list(table) == ["run", "k", "x0", "x1", "x2", "y0", "y1", "y2"]
    true = ti.systems.LorenzTaylor(order=5).dynamics.expected(torch.ones(3), ti.Step(1))
    assert_close(true, table[["x0", "x1", "x2"]].to_numpy()[0], atol=1e-6)


@pytest.mark.slow
def test_the_lorenz_experiment_trains_on_the_crude_model_and_predicts(tmp_path, logs):
    out, short = tmp_path / "out", ("pretrain.steps=2", "data.test_steps=11")
    cli("train", "experiment=lorenz_crude", *QUICK, *short, f"output_dir={out}")
    assert list(metrics(out)["filters"]) == ["DifferentiableEnKF, trained", "EKF"]
    assert "order=2" in repr(ti.load(out / "best.ckpt").system)

    cli("predict", f"checkpoint={out / 'best.ckpt'}", f"input={logs / 'bare.csv'}", f"output={tmp_path / 'x.csv'}")
    estimates, truth = pd.read_csv(tmp_path / "x.csv"), pd.read_csv(logs / "labelled.csv")
    assert (estimates["mean1"] - truth["x1"]).abs().max() < 0.5

    again = tmp_path / "again"
    rivals = ("experiment=lorenz_crude", "inverse=none", "data.test_runs=12", *short[1:])
    cli("evaluate", f"checkpoint={out / 'best.ckpt'}", *rivals, f"output_dir={again}")
    assert list(metrics(again)["filters"])[1:] == ["EKF", "EKF, Q x 10", "EKF, true model"]
    assert metrics(again)["filters"]["EKF"] == pytest.approx(metrics(out)["filters"]["EKF"])
    assert metrics(again)["rmse"] == pytest.approx(metrics(out)["rmse"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "settings"),
    [
        ("labelled", "forward=denkf"),
        ("labelled", "forward=dpf system=lorenz_taylor forward.correct_sensor=true calibrate=0.9"),
        ("labelled", "forward=dpf system=lorenz_taylor proposal=flow resampler=transformer pretrain.resampler_steps=1"),
        ("bare", "forward=denkf system=lorenz_taylor loss=action pretrain.steps=0 learn=[sensor_noise]"),
    ],
)
def test_logs_train_and_are_scored(log, settings, logs, tmp_path):
    short = ("trainer.max_steps=2", "data.batch_size=2", f"data.path={logs / log}.csv")
    cli("train", "inverse=none", *short, *settings.split(), f"output_dir={tmp_path / 'out'}")
    cli("evaluate", f"checkpoint={tmp_path / 'out/best.ckpt'}", f"output_dir={tmp_path / 'again'}")
    score = "action_log_likelihood"
    assert metrics(tmp_path / "again")[score] == pytest.approx(metrics(tmp_path / "out")[score])


@pytest.mark.slow
def test_a_trained_filter_attacks_and_is_assumed(model_free, tmp_path):
    attacker = ("forward=trained", f"forward.path={model_free}")
    assert ti.load(model_free).system is None
    cli("simulate", *attacker, "runs=2", "steps=4", f"output={tmp_path / 'runs.csv'}")
    expected = ti.simulate(ti.systems.Growth(), ti.load(model_free), 2, 4, seed=0)
    assert_close(expected.xhat.flatten(), pd.read_csv(tmp_path / "runs.csv")["xhat0"].to_numpy(), atol=1e-4)

    assumed = ("assumed=trained", f"assumed.path={model_free}", "inverse.particles=8")
    cli("evaluate", *attacker, *assumed, "data.test_runs=4", "data.steps=5", f"output_dir={tmp_path / 'scores'}")
    assert metrics(tmp_path / "scores")["filter"] == "InversePF assuming DifferentiablePF"


@pytest.mark.slow
def test_a_defender_that_trained_against_a_checkpoint_loads_without_it(model_free, tmp_path):
    copy, out = shutil.copy(model_free, tmp_path), tmp_path / "out"
    cli("train", "inverse=gru", *QUICK, "forward=trained", f"forward.path={copy}", f"output_dir={out}")
    again = ("evaluate", f"checkpoint={out / 'best.ckpt'}", f"output_dir={tmp_path / 'again'}")
    assert "trust=true" in cli_error(*again)  # It would open the file that the checkpoint names.
    cli(*again, "trust=true")
    assert metrics(tmp_path / "again")["rmse"] == pytest.approx(metrics(out)["rmse"])
    (tmp_path / "best.ckpt").unlink()
    assert isinstance(ti.load(out / "best.ckpt"), ti.InverseGRU)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train forward=dpf", "must be trained first: add inverse=none"),
        ("evaluate inverse=none forward=dpf", "must be trained first"),
        ("evaluate forward=trained", "give forward.path=FILE"),
        ("train inverse=none forward=dpf data.path={logs}/bare.csv", "forward.state_dim="),
        ("train inverse=none forward=dpf system=growth data.path={logs}/bare.csv", "in the system"),
        ("train inverse=none forward=dpf system=lorenz_taylor data.path={logs}/bare.csv", "data.columns.x "),
        ("train inverse=none forward=dpf data.truth=5", "data.truth must map"),
        ("train inverse=none forward=dpf +data.truth={{_target_:torchinv.systems.Linear3}}", "in data.truth"),
        ("train experiment=lorenz_crude data.test_steps=0 data.train_runs=2", "data.test_steps"),
    ],
)
def test_mistakes_are_explained(command, message, logs, tmp_path):
    error = cli_error(*command.format(logs=logs).split(), f"output_dir={tmp_path / 'out'}")
    assert message in error
    assert "xhat" not in error
