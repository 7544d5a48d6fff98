"""A checkpoint knows which runs it has seen."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import QUICK, cli, cli_error

pytestmark = pytest.mark.usefixtures("unrendered")
RELEASED = Path(__file__).parents[1] / "training" / "interrupted"
GRU = (*QUICK, "inverse=gru", "trainer.max_epochs=1")


def metrics(command, folder, *overrides):
    cli(command, *overrides, f"output_dir={folder}", "overwrite=true")
    return json.loads((folder / "metrics.json").read_text())


def split(folder):
    return {
        name: [one["run"] for one in runs] for name, runs in json.loads((folder / "split.json").read_text()).items()
    }


def grow(log):
    frame = pd.read_csv(log)
    pd.concat([frame, frame.assign(run=frame.run + 100, a0=-frame.a0)]).to_csv(log, index=False)


@pytest.fixture
def log(tmp_path):
    return Path(shutil.copy(RELEASED / "runs.csv", tmp_path))


def released(name, folder, log=None):
    """The folder of a training that the first release began, and was stopped after step 2 of 4."""
    content = torch.load(RELEASED / f"{name}.ckpt")
    content["torchinv"]["config"]["data"]["path"] = log and str(log)
    folder.mkdir()
    for file in ("best.ckpt", "last.ckpt"):
        torch.save(content, folder / file)
    return folder


@pytest.mark.slow
def test_only_the_test_runs_are_scored_as_held_out(log, tmp_path, capsys):
    trained = metrics("train", tmp_path / "run", *GRU, f"data.path={log}", "data.test_fraction=0.2", "calibrate=null")
    evaluate = ("evaluate", tmp_path / "out", f"checkpoint={tmp_path / 'run/best.ckpt'}")
    assert [len(runs) for runs in split(tmp_path / "run").values()] == [7, 1, 2]
    assert metrics(*evaluate, "seed=1")["rmse"] == trained["rmse"]
    grow(log)
    assert metrics(*evaluate)["rmse"] == trained["rmse"]
    assert metrics(*evaluate, "held_out=true")["runs"] == 12
    assert capsys.readouterr().err == ""

    copy = pd.read_csv(log).sort_values(["run", "k"], ascending=[False, True])
    copy.assign(run=copy.run + 1).to_parquet(tmp_path / "copy.parquet")
    assert metrics(*evaluate, f"data.path={tmp_path / 'copy.parquet'}")["runs"] == 20
    assert "trained or validated on rows of 8 runs" in capsys.readouterr().err
    assert metrics(*evaluate, f"data.test_runs=[{split(tmp_path / 'run')['train'][0]},100]")["runs"] == 2
    assert "not held out" in capsys.readouterr().err


@pytest.mark.slow
def test_a_test_run_that_repeats_a_training_run_is_pointed_out(log, tmp_path, capsys):
    frame = pd.read_csv(log)
    pd.concat([frame, frame[frame.run == 0].assign(run=50)]).to_csv(log, index=False)
    assert metrics("train", tmp_path / "run", *GRU, f"data.path={log}", "data.test_runs=[50,3]")["trained_on"] == 1
    assert split(tmp_path / "run")["test"] == ["3", "50"]
    assert "rows of run '50'" in capsys.readouterr().err


@pytest.mark.slow
def test_files_without_labels_only_train(log, tmp_path):
    (tmp_path / "logs").mkdir()
    for run, rows in pd.read_csv(log).groupby("run"):
        rows.filter(regex="^[xa]\\d" if run > 2 else "^(x|a|xhat)\\d").to_csv(tmp_path / f"logs/{run}.csv", index=False)
    assert metrics("train", tmp_path / "run", *GRU, f"data.path={tmp_path / 'logs'}")["rmse"] > 0
    assert set(split(tmp_path / "run")["val"] + split(tmp_path / "run")["test"]) < {"0", "1", "2"}


@pytest.mark.slow
def test_resuming_on_a_changed_log_moves_no_run(log, tmp_path, capsys):
    folder = tmp_path / "run"
    cli("train", *GRU, f"data.path={log}", f"output_dir={folder}")
    before = split(folder)
    grow(log)
    cli("train", "resume=true", "trainer.max_epochs=2", f"output_dir={folder}")
    assert split(folder) == before
    assert "leaves out 10 runs" in capsys.readouterr().err
    pd.read_csv(log).query(f"run != {before['train'][0]}").to_csv(log, index=False)
    assert "train split has lost" in cli_error("train", "resume=true", f"output_dir={folder}")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logged", "simulated"])
def test_an_interrupted_training_of_the_first_release_ends_as_it_would_have(name, log, tmp_path):
    folder = released(name, tmp_path / "run", log if name == "logged" else None)
    grow(log)
    resumed, expected = metrics("train", folder, "resume=true"), json.loads((RELEASED / f"{name}.json").read_text())
    for row in {"DifferentiableInversePF", "InverseEnKF", "xhat = x"}.intersection(expected["filters"]):
        assert resumed["filters"][row]["rmse"] == pytest.approx(expected["filters"][row]["rmse"], rel=1e-3)


@pytest.mark.slow
def test_a_checkpoint_without_a_record_redraws_its_own_split_or_says_that_it_cannot(log, tmp_path, capsys):
    evaluate = ("evaluate", tmp_path / "out", f"checkpoint={released('logged', tmp_path / 'run', log) / 'best.ckpt'}")
    expected = json.loads((RELEASED / "logged.json").read_text())["filters"]["xhat = x"]["rmse"]
    assert metrics(*evaluate, "seed=1")["filters"]["xhat = x"]["rmse"] == pytest.approx(expected)
    assert capsys.readouterr().err == ""
    metrics(*evaluate, f"data.path={RELEASED / 'runs.csv'}")
    assert "rows of 8 runs" in capsys.readouterr().err
    pd.read_csv(log).query("run != 0").to_csv(log, index=False)
    assert "the log has changed" in cli_error("evaluate", evaluate[2], f"output_dir={tmp_path / 'no'}")
    metrics(*evaluate, f"data.path={log}")
    assert "cannot be checked" in capsys.readouterr().err


def test_python_says_so_too(log):
    with pytest.warns(UserWarning, match="cannot be checked"):
        ti.evaluate(ti.load(RELEASED / "logged.ckpt"), ti.read_logs(log))


def test_an_old_checkpoint_keeps_its_gain_at_any_depth(tmp_path):
    content = torch.load(RELEASED / "simulated.ckpt")
    assumed = {"_target_": "torchinv.EnKF", "members": 9}
    inverse = {"_target_": "torchinv.InverseEnKF", "assumed": assumed, "sampled_gain": False}
    content["torchinv"]["config"]["inverse"] = inverse
    system = ti.systems.Linear3()
    weights = ti.InverseEnKF(system, ti.EnKF(system, 9)).state_dict()
    torch.save(content | {"state_dict": {f"filter.{k}": v for k, v in weights.items()}}, tmp_path / "old.ckpt")
    loaded = ti.load(tmp_path / "old.ckpt")
    assert (loaded.update.sampled_gain, loaded.assumed.update.sampled_gain) == (False, True)
