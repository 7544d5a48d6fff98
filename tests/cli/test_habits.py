"""What users of Lightning and of Hydra expect to work."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchinv as ti
from helpers import QUICK, cli, cli_error
from torchinv.cli.settings import CONFIGS
from torchinv.training import FilterTask

GRU = ("train", *QUICK, "inverse=gru", "baselines=[]", "trainer.enable_progress_bar=false")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def step(folder):
    return torch.load(Path(folder, "last.ckpt"))["global_step"]


@pytest.mark.slow
def test_early_stopping_and_a_csv_logger_also_after_resuming():
    groups = ("callbacks=early_stopping", "callbacks.early_stopping.min_delta=1e9", "logger=csv")
    cli(*GRU, *groups, "output_dir=out")
    cli("train", "resume=true", "trainer.max_epochs=9", "output_dir=out")
    assert step("out") == 8  # the first validation, and three with no gain
    assert list(Path("out/tensorboard").glob("events*"))
    assert [pd.read_csv(f"out/csv/version_{n}/metrics.csv")["val/loss"].count() for n in (0, 1)] == [2, 2]


def test_a_callback_that_stops_between_validations_loses_no_step():
    stopper = "_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:train/loss,stopping_threshold:1e9"
    listed = f"+trainer.callbacks=[{{{stopper},check_on_train_epoch_end:true}}]"
    cli(*GRU, listed, "trainer.check_val_every_n_epoch=2", "trainer.logger=false", "output_dir=out")
    assert step("out") == 2
    assert not Path("out/tensorboard").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "dtype"), [("64", torch.float64), ("bf16-mixed", torch.float32)])
def test_precision(precision, dtype):
    cli(*GRU, "inverse=dpf", "inverse.particles=8", f"trainer.precision={precision}", "output_dir=out")
    assert ti.load("out/best.ckpt").zeros().dtype == dtype
    cli("evaluate", "checkpoint=out/best.ckpt", "bounds=false", "output_dir=again")
    assert metrics("again")["rmse"] == metrics("out")["rmse"]


@pytest.mark.slow
@pytest.mark.parametrize("batches", [1, 0.5])
def test_overfitting_repeats_its_batches(batches, monkeypatch):
    seen, original = [], FilterTask.training_step
    monkeypatch.setattr(FilterTask, "training_step", lambda task, batch: seen.append(batch) or original(task, batch))
    cli(*GRU, f"trainer.overfit_batches={batches}", "output_dir=out")
    assert len(seen) == 2
    assert torch.equal(seen[0].x, seen[1].x)


@pytest.mark.slow
def test_optuna_minimises_the_monitored_value():
    cli(*GRU, "-m", "tune=optimizer", "hydra.sweeper.n_trials=2", "hydra.sweep.dir=étude")
    best = [torch.load(f"étude/{job}/last.ckpt")["callbacks"]["Keeper"]["best"] for job in (0, 1)]
    found = OmegaConf.load("étude/optimization_results.yaml")
    assert found.best_value == min(best) < max(best)
    assert (
        found.best_params["optimizer.lr"] == OmegaConf.load(f"étude/{best.index(min(best))}/config.yaml").optimizer.lr
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "results"),
    [
        ("hydra.run.dir=mine", "mine"),
        ("hydra.run.dir=mine hydra.job.chdir=true", "mine"),
        ("hydra.run.dir=mine output_dir=ours", "ours"),
        ("hydra.job.chdir=true output_dir=ours", "ours"),
        ("-m seed=1,2 hydra.sweep.dir=mine hydra.sweep.subdir=seed${seed} hydra.job.chdir=true", "mine/seed2"),
        ("-m seed=1,2 output_dir=année hydra.job.chdir=true", "année/1"),
    ],
)
def test_hydras_folders(words, results, tmp_path):
    Path("données.csv").write_text("x0,a0,xhat0\n1,2,3\n2,1,3\n")
    cli("evaluate", "system=growth", "inverse=iekf", "data.path=données.csv", *words.split())
    assert metrics(results)["runs"] == 1
    assert Path.cwd() == tmp_path
    assert not Path("outputs").exists()


@pytest.mark.slow
def test_a_saved_config_repeats_its_run_elsewhere():
    cli(*GRU, "seed=4", "overwrite=true", "output_dir=run")
    written = Path("run/best.ckpt").stat().st_mtime_ns
    cli("train", "--config-path", "run", "--config-name", "config")
    (repeated,) = Path("outputs").iterdir()
    assert metrics(repeated) == metrics("run")
    assert Path("run/best.ckpt").stat().st_mtime_ns == written
    assert "earlier results" in cli_error("train", "-cp", "run", "-cn", "config", "output_dir=run")

    cli("evaluate", "checkpoint=run/best.ckpt", "forward=pf", "output_dir=scored")
    cli("evaluate", "--config-path=scored", "--config-name=config", "output_dir=again")
    assert metrics("again") == metrics("scored")


def test_a_repeat_passes_a_setting_on_to_where_it_is_used(trained, monkeypatch):
    seen = []
    monkeypatch.setattr("torchinv.cli.train.run", seen.append)
    repeat = ("train", "-cp", trained, "-cn", "config")
    cli(*repeat, "proposal.width=128", "resampler.mixing=0.2", "sampled_gain=false", "forward.members=7")
    (settings,) = seen
    assert (settings["inverse"]["proposal"]["width"], settings["inverse"]["resampler"]["mixing"]) == (128, 0.2)
    assert settings["inverse"]["observation"]["width"] != 128
    assert settings["forward"]["sampled_gain"] is settings["baselines"][1]["sampled_gain"] is False
    assert settings["baselines"][-1]["assumed"] == settings["forward"]
    assert "inverse= cannot choose again" in cli_error(*repeat, "inverse=denkf")


@pytest.mark.slow
def test_a_copy_of_the_configs_may_lack_later_settings():
    copy = Path(shutil.copytree(CONFIGS, "conf")) / "train.yaml"
    lines = copy.read_text().splitlines()
    copy.write_text("\n".join(line for line in lines if not line.startswith(("callbacks:", "logger:"))))
    cli(*GRU, "--config-path", "conf", "output_dir=out")
    assert "logger" not in OmegaConf.load("out/config.yaml")


@pytest.mark.parametrize("setting", ["+callbacks.mine.patience=3", "trainer.logger=csv"])
def test_what_is_no_callback_or_logger_is_refused_at_once(setting):
    assert "needs a _target_" in cli_error(*GRU, setting, "output_dir=out")
    assert not Path("out").exists()


def test_an_interval_may_be_longer_than_a_limited_epoch():
    cli(*GRU, "trainer.limit_train_batches=1", "trainer.val_check_interval=2", "output_dir=out")
    assert step("out") == 2


def test_version(capsys):
    cli("--version")
    assert capsys.readouterr().out == f"torchinv {ti.__version__}\n"
