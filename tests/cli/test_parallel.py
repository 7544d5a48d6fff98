"""Several processes: DDP, and sweeps through Hydra's launchers."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchinv as ti
from helpers import QUICK, assert_close, cli, cli_error
from torchinv.cli.settings import Settings
from torchinv.cli.sources import simulated, split_plan

# Each rank imports this in place of the GRU, and so leaves a record of what it saw.
SPY = """
import os, torch, torchinv as ti
from torchinv.training import FilterTask

record = {"x": [], "loss": []}
step = FilterTask.training_step

def training_step(task, batch):
    loss = step(task, batch)
    record["x"].append(batch.x), record["loss"].append(loss.item())
    return loss * torch.nan if os.environ["RANK"] == os.environ.get("FAILING_RANK") else loss

def on_train_end(task):
    torch.save(record | {"weights": task.filter.state_dict()}, f"rank{os.environ['RANK']}.pt")

FilterTask.training_step, FilterTask.on_train_end = training_step, on_train_end
GRU = ti.InverseGRU
"""
SPIED = (*QUICK, "inverse=gru", "inverse._target_=spy.GRU", "baselines=[]", "data.val_runs=13")


@pytest.fixture
def spied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spy.py").write_text(SPY)


@pytest.mark.slow
@pytest.mark.usefixtures("spied")
def test_two_ranks(capfd):
    cli("train", *SPIED, "trainer=ddp", "output_dir=out")
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert all(not torch.equal(*batches) for batches in zip(first["x"], second["x"], strict=True))
    saved = torch.load("out/last.ckpt")["state_dict"]
    for name, tensor in first["weights"].items():
        assert torch.equal(tensor, second["weights"][name])
        assert torch.equal(tensor, saved[f"filter.{name}"])

    events = EventAccumulator("out/tensorboard").Reload()
    mean_loss = (torch.tensor(first["loss"]) + torch.tensor(second["loss"])) / 2
    assert_close(mean_loss, [event.value for event in events.Scalars("train/loss")], atol=1e-5)
    # The GRU draws nothing, so one process must get the same scores from the same weights.
    cli("train", *SPIED, "inverse._target_=torchinv.InverseGRU", "trainer.max_steps=1", "output_dir=alone")
    alone = torch.load("alone/last.ckpt")
    torch.save(alone | {"state_dict": saved}, "swapped.ckpt")
    for name, score in validation_scores("swapped.ckpt").items():
        assert events.Scalars(f"val/{name}")[-1].value == pytest.approx(score, abs=1e-4)

    assert len({file.name.split(".")[-2] for file in Path("out/tensorboard").glob("events*")}) == 1  # process ids
    output = capfd.readouterr()
    assert (output.out.count("in out\n"), output.err) == (1, "")


def validation_scores(path):
    settings = Settings(torch.load(path)["torchinv"]["config"], [])
    data = simulated(settings, *split_plan(settings, "val"))
    with torch.no_grad():
        out = ti.load(path)(data.x, data.a)
    return {
        "rmse": float((out.mean - data.xhat).square().mean().sqrt()),
        "median_error": float((out.mean - data.xhat).abs().median()),
    }


@pytest.mark.slow
@pytest.mark.usefixtures("spied")
def test_one_ranks_error_stops_all_with_one_message(monkeypatch, capfd):
    monkeypatch.setenv("FAILING_RANK", "1")
    assert "not finite" in cli_error("train", *SPIED, "trainer.devices=2", "trainer.strategy=ddp", "output_dir=out")
    assert capfd.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", [("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"), ("hydra/launcher=submitit_local",)], ids=min
)
def test_a_sweep_gives_each_job_the_result_of_a_single_run(tmp_path, launcher):
    common = ("train", *QUICK, "baselines=[]", "inverse.particles=8")
    command = [sys.executable, "-m", "torchinv", *common, "-m", *launcher, "seed=1,-1", "output_dir=sweep"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert result.stderr.endswith("error: seed must be a whole number of at least 0, got -1.\n")
    assert "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["sweep"]
    cli(*common, "seed=1", f"output_dir={tmp_path / 'single'}")
    swept, single = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("sweep/0", "single"))
    assert swept["rmse"] == pytest.approx(single["rmse"], rel=1e-4)
