"""The ways to train beyond the default one."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchinv as ti
from helpers import QUICK, assert_close, cli, cli_error
from torchinv.training.task import FilterTask

pytestmark = pytest.mark.usefixtures("unrendered")
LINEAR = ("system=linear3", "forward=kf")
BRIEF = ("pretrain.steps=2", "pretrain.resampler_steps=2", "inverse.particles=8")


def train(folder, *overrides):
    cli("train", *QUICK, "baselines=[]", *overrides, f"output_dir={folder}")
    return json.loads((folder / "metrics.json").read_text())


def batches_seen(monkeypatch):
    seen, step = [], FilterTask.training_step
    monkeypatch.setattr(FilterTask, "training_step", lambda task, batch: seen.append(batch) or step(task, batch))
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["inverse=gru", "calibrate=0.8"],
        ["proposal=joint", "observation=score", "loss=supervised", "resampler=transformer", *BRIEF],
        [
            "proposal=assumed",
            "assumed=enkf",
            "observation=known",
            "loss=elbo",
            "learn=[assumed.inflation]",
            "truncate=3",
        ],
        ["experiment=growth_best", *BRIEF],
        ["experiment=growth_few_labels", "data.labelled_runs=3", "inverse.particles=8"],
        [*LINEAR, "inverse=iukf", "loss=action", "+learn.sensor_noise=9", "+learn.assumed.process_noise=2"],
    ],
    ids=" ".join,
)
def test_the_checkpoint_gives_the_scores_of_the_training(tmp_path, overrides):
    trained = train(tmp_path, *overrides)
    cli("evaluate", f"checkpoint={tmp_path / 'best.ckpt'}", "bounds=false", f"output_dir={tmp_path / 'again'}")
    again = json.loads((tmp_path / "again" / "metrics.json").read_text())
    assert (again["rmse"], again["nci"]) == (trained["rmse"], trained["nci"])
    assert ("action_log_likelihood" in trained) == ("observation=score" not in overrides)


@pytest.mark.slow
def test_the_second_stage_starts_from_the_first_and_cannot_lose_to_it(tmp_path, monkeypatch):
    step = FilterTask.training_step
    monkeypatch.setattr(
        FilterTask, "training_step", lambda task, batch: step(task, batch) * (-1 if task.scores_validation else 1)
    )
    train(tmp_path, *BRIEF, "data.batches_per_epoch=6", "trainer.max_epochs=1", "loss=mse")
    first, best, last = (
        ti.load(tmp_path / name).proposal.state_dict() for name in ("pretrain/best.ckpt", "best.ckpt", "last.ckpt")
    )
    assert all(torch.equal(first[name], best[name]) for name in first)
    assert not any(torch.equal(first[name], last[name]) for name in first)


@pytest.mark.slow
def test_a_known_models_number_is_fitted_reported_and_saved(tmp_path, capsys):
    more = ("data.batch_size=16", "data.batches_per_epoch=5", "optimizer.lr=0.2", "monitor=null")
    value = train(tmp_path, *LINEAR, "inverse=ikf", "loss=action", "learn={action_noise:50}", *more)["learned"]
    assert value["action_noise"] < 25
    assert "Learned action_noise: " in capsys.readouterr().out
    assert_close(ti.learned_values(ti.load(tmp_path / "best.ckpt"))["action_noise"], value["action_noise"])
    assert "learned/action_noise" in EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]


@pytest.mark.slow
def test_a_forward_filter_trains_on_logs_of_y_alone(tmp_path):
    cli("simulate", *LINEAR, "runs=20", "steps=8", f"output={tmp_path / 'all.csv'}")
    pd.read_csv(tmp_path / "all.csv")[["run", "k", "y0", "y1"]].to_csv(tmp_path / "y.csv", index=False)
    overrides = (*LINEAR, "inverse=none", "loss=action", "learn={sensor_noise:50}", "optimizer.lr=0.3")
    assert train(tmp_path / "y", *overrides, f"data.path={tmp_path / 'y.csv'}")["learned"]["sensor_noise"] < 35
    assert "rmse" in train(tmp_path / "all", *overrides, f"data.path={tmp_path / 'all.csv'}")
    assert isinstance(ti.load(tmp_path / "y" / "best.ckpt"), ti.KF)
    checkpoint = f"checkpoint={tmp_path / 'y' / 'best.ckpt'}"
    cli("evaluate", checkpoint, f"output_dir={tmp_path / 'out'}")
    again, trained = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("out", "y"))
    assert again["action_log_likelihood"] == trained["action_log_likelihood"]


@pytest.mark.slow
def test_a_number_that_the_loss_ignores_is_pointed_out(tmp_path, capsys):
    train(tmp_path, *LINEAR, "inverse=none", "loss=action", "learn=[sensor_noise,action_noise]")
    assert "does not depend on action_noise," in capsys.readouterr().err


@pytest.mark.slow
def test_few_labels_reach_every_batch(tmp_path, monkeypatch):
    seen = batches_seen(monkeypatch)
    train(tmp_path, "data.labelled_runs=1", "data.labelled_share=0.5", "loss=semi")
    labelled = torch.stack([batch.xhat.isfinite().all(1).squeeze(-1) for batch in seen])
    assert labelled[:, :2].all()
    assert not labelled.all()
    assert len(torch.cat([batch.xhat for batch in seen])[labelled.flatten()].unique(dim=0)) == 1


@pytest.mark.slow
def test_symmetries_vary_the_training_windows(tmp_path, monkeypatch):
    seen = batches_seen(monkeypatch)
    train(tmp_path, *LINEAR, "data.train_runs=1", "data.symmetries=[{x0:-x1,x1:x0,a0:-a0}]")
    rows = torch.cat([torch.cat([batch.x, batch.xhat, batch.a], -1) for batch in seen]).unique(dim=0)
    assert len(rows) == 2
    mirrored = rows[..., [1, 0, 2, 4, 3, 5, 6]] * torch.tensor([-1, 1, 1, -1, 1, 1, -1])
    assert torch.equal(mirrored[0], rows[1]) or torch.equal(mirrored[1], rows[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("observation=similarity", "SimilarityObservation is not normalised"),
        ("inverse=denkf proposal=guided", "needs weights"),
        ("proposal=assumed pretrain.steps=5", "needs a proposal with a density"),
        ("inverse=gru pretrain.steps=5", "InverseGRU has none"),
        ("proposal=gaussian loss=mse loss.mse=0 loss.readout=1", "inverse.readout=true"),
        ("inverse.readout=true loss=components loss.readout=0", "readout untrained"),
        ("observation=known learn=[action_noise]", "already learnable"),
        ("inverse=iekf learn=[gravity]", "Cannot learn 'gravity'"),
        ("inverse=iekf learn=[decay] data.window=5", "whole runs"),
        ("inverse=iekf learn=[decay] calibrate=0.9", "calibrate takes"),
        ("learn=[decay]", "offers: nothing"),
        ("inverse=none", "EnKF has nothing to train"),
        ("monitor=rmse", "monitor must be"),
        ("truncate=0", "truncate must be"),
        ("data.labelled_runs=0", "train runs have none"),
        ("data.symmetries=[{x1:-x1}]", "names 'x1'"),
        ("data.symmetries=[{x0:a0}]", "each column of x once"),
    ],
)
def test_bad_settings_fail_before_anything_is_written(tmp_path, overrides, message):
    assert message in cli_error("train", *QUICK, *overrides.split(), f"output_dir={tmp_path / 'out'}")
    assert not (tmp_path / "out").exists()


def test_a_choice_without_effect_is_pointed_out(tmp_path, capsys):
    train(tmp_path, "inverse=gru", "proposal=flow")
    assert "proposal= has no effect on InverseGRU" in capsys.readouterr().err


@pytest.mark.slow
def test_the_joint_proposal_knows_which_measurements_are_angles(tmp_path):
    train(tmp_path, "system=coordinated_turn", "forward=ckf", "proposal=joint", "trainer.max_epochs=1")
    assert ti.load(tmp_path / "best.ckpt").measurement.space.angles == (1,)


class OwnProposal(torch.nn.Module):
    def __init__(self, sizes, width, depth):
        super().__init__()
        self.linear = torch.nn.Linear(sizes.context, sizes.particle)

    def forward(self, particles, context, generator):
        return self.linear(context).unsqueeze(-2) + torch.randn(particles.shape, generator=generator)


@pytest.mark.slow
def test_a_users_network_needs_only_the_options_that_are_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr("helpers.OwnProposal", OwnProposal, raising=False)
    own = "proposal._target_=helpers.OwnProposal"
    assert train(tmp_path, own)["rmse"] > 0
    assert "'guided'" in cli_error("train", *QUICK, own, "proposal.guided=true", f"output_dir={tmp_path / 'other'}")


def test_the_config_of_a_format_1_run_still_trains(tmp_path):
    config = torch.load(Path(__file__).parents[1] / "training" / "format1" / "dpf.ckpt")["torchinv"]["config"]
    (tmp_path / "old.yaml").write_text(json.dumps(config))
    cli(
        "train",
        *QUICK[1:],  # That config has no first stage.
        "baselines=[]",
        f"output_dir={tmp_path / 'out'}",
        f"--config-dir={tmp_path}",
        "--config-name=old",
    )
    assert (tmp_path / "out" / "best.ckpt").exists()


@pytest.mark.slow
def test_each_stage_trains_in_training_mode(tmp_path, monkeypatch):
    modes, step = [], FilterTask.training_step
    monkeypatch.setattr(
        FilterTask, "training_step", lambda task, b: modes.append(task.filter.training) or step(task, b)
    )
    train(tmp_path, *BRIEF, "pretrain.steps=7")
    assert modes == [True] * (7 + 4)
