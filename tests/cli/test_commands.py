import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchinv as ti
from helpers import QUICK, assert_close, cli, cli_error
from torchinv.cli.launch import CONFIGS
from torchinv.training.building import build


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def runs_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "my runs (1), é=2.csv"
    cli("simulate", "system=linear3", "forward=kf", "runs=5", "steps=12", "seed=3", f"output={path}")
    return path


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    """Made-up logs with NanoBench's columns, of unequal length and with uneven steps."""
    folder, rng = tmp_path_factory.mktemp("flights"), np.random.default_rng(0)
    columns = OmegaConf.load(CONFIGS / "experiment" / "nanobench.yaml").data.columns
    names = [*columns.x, *columns.xhat, *columns.u, *columns.a]
    for flight in range(5):
        table = pd.DataFrame(rng.normal(size=(20 + flight, len(names))), columns=names)
        table.insert(0, "t", 1.7e9 + rng.choice([0.01, 0.02], len(table)).cumsum())
        table.to_csv(folder / f"flight{flight}.csv", index=False)
    return folder


def test_simulate_writes_what_the_library_draws(runs_csv):
    system = ti.systems.Linear3()
    expected, back = ti.simulate(system, ti.KF(system), 5, 12, seed=3), ti.read_logs(runs_csv)
    assert runs_csv.read_text().startswith("run,k,x0,x1,x2,a0,xhat0,xhat1,xhat2,y0,y1\n0,1,")
    assert torch.equal(back.xhat.float(), expected.xhat)


def test_predict_keeps_the_order_of_interleaved_rows(runs_csv, tmp_path):
    shuffled = pd.read_csv(runs_csv).sort_values(["k", "run"]).filter(regex=r"^(run|k|x\d|a\d)$")
    shuffled.to_csv(tmp_path / "in.csv", index=False)
    cli("predict", "system=linear3", "inverse=ikf", f"input={tmp_path / 'in.csv'}", f"output={tmp_path / 'out.csv'}")
    written, data = pd.read_csv(tmp_path / "out.csv"), ti.read_logs(runs_csv).to(torch.float32)
    expected = ti.InverseKF(ti.systems.Linear3())(data.x, data.a)
    assert list(written) == ["run", "k", "mean0", "mean1", "mean2", "std0", "std1", "std2"]
    assert written[["run", "k"]].to_numpy().tolist() == shuffled[["run", "k"]].to_numpy().tolist()
    assert_close(
        torch.cat([expected.mean, expected.std], -1).transpose(0, 1).flatten(0, 1), written.to_numpy()[:, 2:], 1e-5
    )


@pytest.mark.slow
def test_logs_from_training_to_prediction(flights, tmp_path, capsys):
    cli("train", "experiment=nanobench", *QUICK, "data.window=8", f"data.path={flights}", f"output_dir={tmp_path}")
    assert list(metrics(tmp_path)["filters"]) == ["DifferentiableInversePF", "xhat = x"]
    checkpoint = f"checkpoint={tmp_path / 'best.ckpt'}"
    cli("evaluate", checkpoint, f"output_dir={tmp_path / 'again'}")
    assert metrics(tmp_path / "again")["rmse_velocity"] == metrics(tmp_path)["rmse_velocity"]
    cli("evaluate", checkpoint, f"data.path={flights}", f"output_dir={tmp_path / 'all'}")
    assert metrics(tmp_path / "all")["runs"] == 5

    unlabelled = pd.read_csv(flights / "flight2.csv", dtype=str).filter(regex="^(?!est_)")
    unlabelled.to_csv(tmp_path / "new.csv", index=False)
    cli("predict", checkpoint, f"input={tmp_path / 'new.csv'}", f"output={tmp_path / 'out.csv'}")
    written = pd.read_csv(tmp_path / "out.csv", dtype={"t": str})
    assert written.t.tolist() == unlabelled.t.tolist()
    assert set(written.run) == {"new"}
    assert written.filter(like="std").gt(0).all().all()

    unlabelled.rename(columns={"px": "east"}).to_csv(tmp_path / "renamed.csv", index=False)
    renamed = ("predict", checkpoint, f"input={tmp_path / 'renamed.csv'}", f"output={tmp_path / 'out2.csv'}")
    assert "has no column 'px'" in cli_error(*renamed)
    cli(*renamed, "data.columns.x=[east,py,pz,vx,vy,vz]")
    assert pd.read_csv(tmp_path / "out2.csv").mean0.equals(written.mean0)

    unlabelled.assign(t=range(len(unlabelled))).to_csv(tmp_path / "slow.csv", index=False)
    slow = (
        "predict",
        checkpoint,
        f"input={tmp_path / 'slow.csv'}",
        f"output={tmp_path / 'out3.csv'}",
        "overwrite=true",
    )
    cli(*slow, "data.columns.time=null")
    assert "trained on steps" not in capsys.readouterr().err
    cli(*slow)
    assert "trained on steps" in capsys.readouterr().err


@pytest.mark.slow
def test_training_on_a_simulated_file(runs_csv, tmp_path):
    cli("train", *QUICK, f"data.path={runs_csv}", "system=linear3", "forward=kf", f"output_dir={tmp_path}")
    assert "InverseEKF assuming EKF" in metrics(tmp_path)["filters"]
    unlabelled = ("train", *QUICK, f"data.path={runs_csv}", "data.columns.xhat=[]", f"output_dir={tmp_path / 'no'}")
    assert "needs labels" in cli_error(*unlabelled)


@pytest.mark.slow
def test_evaluate_repeats_the_test_of_a_training_run(trained, tmp_path):
    checkpoint = f"checkpoint={trained / 'best.ckpt'}"
    cli("evaluate", checkpoint, f"output_dir={tmp_path / 'same'}")
    assert metrics(tmp_path / "same")["rmse"] == metrics(trained)["rmse"]
    cli("evaluate", checkpoint, "forward=pf", "inverse.particles=7", "data.test_runs=3", f"output_dir={tmp_path}")
    assert metrics(tmp_path)["runs"] == 3
    assert metrics(tmp_path)["ess"] <= 7
    assert OmegaConf.load(tmp_path / "config.yaml").forward._target_ == "torchinv.PF"


@pytest.mark.slow
def test_evaluate_a_known_model(tmp_path, capsys):
    cli("evaluate", "system=linear3", "forward=kf", "inverse=ikf", f"output_dir={tmp_path}")
    assert metrics(tmp_path)["rmse"] == pytest.approx(0.75, abs=0.01)
    assert metrics(tmp_path)["nci"] == pytest.approx(0, abs=0.2)
    assert "InverseKF assuming KF" in capsys.readouterr().out


def test_a_diverged_prediction_fails_and_keeps_the_other_runs(tmp_path):
    (tmp_path / "in.csv").write_text("run,x0,a0\ngood,1,1\nbad,1,1\nbad,1e30,1\n")
    message = cli_error("predict", "system=growth", "inverse=iekf", f"input={tmp_path}", f"output={tmp_path / 'o.txt'}")
    assert "1 of 2 runs, first in run 'bad' at its row 2" in message
    assert pd.read_csv(tmp_path / "o.txt").mean0.isna().tolist() == [False, False, True]


@pytest.mark.slow
def test_refusals(runs_csv, trained, tmp_path):
    source, output, checkpoint = f"input={runs_csv}", f"output={tmp_path / 'o.csv'}", f"checkpoint={trained}/best.ckpt"
    assert "unknown command" in cli_error("fly")
    assert "Give input= and output=" in cli_error("predict")
    assert "Give checkpoint=FILE" in cli_error("predict", source, output)
    assert "must be trained first" in cli_error("predict", "inverse=dpf", source, output)
    assert "No such checkpoint" in cli_error("predict", "checkpoint=none.ckpt", source, output)
    assert "takes 1 components of x" in cli_error("predict", "system=growth", source, output)
    assert "has 3" in cli_error("predict", checkpoint, source, output)
    assert "fixes the filter" in cli_error("predict", checkpoint, "resampler=ot", source, output)
    assert "also an input" in cli_error("predict", "system=linear3", source, f"output={runs_csv}", "overwrite=true")
    assert "overwrite=true" in cli_error("simulate", f"output={runs_csv}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["train", "evaluate", "simulate", "predict"])
def test_help(command, capsys):
    cli(command, "--help")
    text = capsys.readouterr().out
    assert f"torchinv {command} " in text
    assert "van_der_pol_continuous" in text


@pytest.mark.slow
def test_train_py_exits_with_one_line():
    script = Path(__file__).parents[2] / "train.py"
    result = subprocess.run([sys.executable, script, "system=pendulum"], capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith("error: unknown choice system=pendulum")
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "file", [f for f in sorted(CONFIGS.glob("system/*.yaml")) if f.stem != "none"], ids=lambda f: f.stem
)
def test_system_configs_repeat_the_defaults_of_their_classes(file):
    config = OmegaConf.to_container(OmegaConf.load(file))
    configured = build(config.get("system", config))
    default = type(configured)(**({"substeps": 2} if "continuous" in file.stem else {}))
    torch.testing.assert_close(configured.state_dict(), default.state_dict())
    assert configured.dt == default.dt


@pytest.mark.slow
def test_your_own_config_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "system").mkdir()
    (tmp_path / "mine.py").write_text(
        "import numpy, torch, torchinv as ti\n"
        "def wave(library):\n"
        "    sin = {'torch': torch.sin, 'numpy': numpy.sin}[library]\n"
        "    noises = dict(process_noise=1, sensor_noise=1, action_noise=1)\n"
        "    return ti.System(lambda x: sin(x), [[1]], [[1]], prior=ti.Gaussian([0], 1), **noises)\n"
    )
    files = {"wave": "_target_: mine.wave\nlibrary: torch", "broken": "a: [1", "aimless": "library: torch"}
    for name, text in files.items():
        (tmp_path / "system" / f"{name}.yaml").write_text(text)
    command = ("simulate", "--config-dir", tmp_path, "forward=ekf", "runs=2", f"output={tmp_path / 'runs.csv'}")
    assert "PYTHONPATH" in cli_error(*command, "system=wave")
    monkeypatch.syspath_prepend(tmp_path)
    assert "broken.yaml" in cli_error(*command, "system=broken")
    assert "needs a _target_" in cli_error(*command, "system=aimless")
    assert "f uses NumPy" in cli_error(*command, "system=wave", "system.library=numpy")
    cli(*command, "system=wave", "+stpes=3")
    assert "Did you mean 'steps'?" in capsys.readouterr().err
    assert ti.read_logs(tmp_path / "runs.csv").x.shape == (2, 100, 1)


def test_a_system_must_fit_the_checkpoint_or_the_logs(trained, runs_csv, tmp_path):
    output = f"output_dir={tmp_path}"
    assert "(3, 1, 0) in the system" in cli_error(
        "evaluate", f"checkpoint={trained}/best.ckpt", "system=linear3", output
    )
    assert "(3, 1, 0) in the logs" in cli_error("train", f"data.path={runs_csv}", "system=growth", output)
