import json

import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchinv as ti
from helpers import QUICK, cli, cli_error
from torchinv.training.losses import Loss

pytestmark = pytest.mark.usefixtures("unrendered")


def train(folder, *overrides):
    cli("train", *QUICK, "baselines=[]", *overrides, f"output_dir={folder}")
    return json.loads((folder / "metrics.json").read_text())


PICTURES = ("run.png", "errors.png", "calibration.png")


def test_outputs(trained):
    names = {path.name for path in trained.iterdir()}
    assert names == {"best.ckpt", "last.ckpt", "metrics.json", "config.yaml", "tensorboard", *PICTURES}
    assert "${" not in (trained / "config.yaml").read_text()
    assert OmegaConf.load(trained / "config.yaml").forward.members == 25
    assert list(json.loads((trained / "metrics.json").read_text())["filters"]) == [
        "DifferentiableInversePF",
        "InverseEKF assuming EKF",
        "InverseEnKF",
        "InversePF assuming EKF",
        "InversePF assuming EnKF",
        "xhat = x",
    ]


def test_tensorboard(trained):
    events = EventAccumulator(str(trained / "tensorboard")).Reload()
    scalars = {"train/loss", "train/ess", "train/grad_norm", "val/loss", "val/rmse", "val/nci", "val/ess", "test/rmse"}
    assert scalars <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["val/run"]
    assert b"optimizer/lr" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


@pytest.mark.slow
@pytest.mark.parametrize("inverse", ["dpf", "denkf"])
def test_it_learns(tmp_path, inverse):
    longer = ("data.train_runs=500", "data.test_runs=200", "data.batch_size=32", "data.batches_per_epoch=60")
    rows = train(tmp_path, "system=linear3", "forward=kf", f"inverse={inverse}", *longer)["filters"]
    learned, guess = (row["rmse"] for row in rows.values())
    assert guess > 1.5
    assert learned < 0.9  # the exact I-KF scores 0.75


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["resampler=ot", "loss=mse"],
        ["resampler=stop_gradient", "loss=nll", "system=van_der_pol", "forward=ekf", "data.window=4"],
        ["resampler=residual", "inverse.ess_threshold=0.5", "forward=pf", "dtype=float64"],
        ["inverse=denkf", "loss=action"],
    ],
)
def test_choices(tmp_path, overrides):
    assert train(tmp_path, *overrides)["rmse"] > 0


@pytest.mark.slow
def test_a_seed_fixes_the_result(tmp_path):
    first, again, other = (train(tmp_path / name, f"seed={seed}") for name, seed in zip("abc", (1, 1, 2), strict=True))
    assert first == again
    assert first["rmse"] != other["rmse"]


@pytest.mark.slow
def test_stopping_within_an_epoch_saves_the_last_step(tmp_path):
    train(tmp_path, "trainer.max_steps=3")
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 3


def spoil_loss(monkeypatch, spoil):
    """Let `spoil(loss, call)` change the loss. Calls 3, 6, ... are validations."""
    calls, forward = [], Loss.forward

    def spoiled(*arguments):
        calls.append(None)
        terms = forward(*arguments)
        return terms | {"loss": spoil(terms["loss"], len(calls))}

    monkeypatch.setattr(Loss, "forward", spoiled)


@pytest.mark.slow
def test_best_is_not_replaced_by_worse(tmp_path, monkeypatch):
    spoil_loss(monkeypatch, lambda loss, call: loss + 100 * (call == 6))
    train(tmp_path)
    assert [torch.load(tmp_path / name)["global_step"] for name in ("best.ckpt", "last.ckpt")] == [2, 4]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda loss: loss * torch.nan, "training loss is not finite"),
        (lambda loss: (loss - loss.detach()).sqrt(), "gradient is not finite"),
    ],
)
def test_a_non_finite_step_stops_and_keeps_the_checkpoints(tmp_path, monkeypatch, spoil, message):
    spoil_loss(monkeypatch, lambda loss, call: spoil(loss) if call == 5 else loss)
    assert message in cli_error("train", *QUICK, f"output_dir={tmp_path}")
    for name in ("best.ckpt", "last.ckpt"):
        assert torch.load(tmp_path / name)["global_step"] == 2
        assert all(parameter.isfinite().all() for parameter in ti.load(tmp_path / name).parameters())


def test_a_huge_learning_rate_is_reported(tmp_path):
    assert "not finite" in cli_error("train", *QUICK, "optimizer.lr=1e30", f"output_dir={tmp_path}")


def test_earlier_results_are_kept(trained):
    before = (trained / "best.ckpt").read_bytes()
    assert "overwrite=true" in cli_error("train", *QUICK, f"output_dir={trained}")
    assert (trained / "best.ckpt").read_bytes() == before


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("resampler=magic", "unknown choice resampler=magic. Choose from: multinomial, ot,"),
        ("inverse.particle=5", "inverse.particle"),
        ("inverse.particles=many", "particles must be a whole number"),
        ("+inverse.colour=1", "unexpected keyword argument 'colour'"),
        ("+loss.colour=1", "unexpected keyword argument 'colour'"),
        ("+trainer.colour=1", "unexpected keyword argument 'colour'"),
        ("inverse=iekf", "nothing to train"),
        ("forward=kf", "KF needs a linear f"),
        ("system.sensor_noise=[1,2]", "h returns 1 components, but its noise has 2"),
        ("system=none", "nothing to simulate"),
        ("+data.groups.far=[5]", "components must be numbers from 0 to 0"),
        ("data.path=nowhere", "No such file or folder: nowhere"),
        ("experiment=nanobench", "Give data.path="),
        ("optimizer.weight_decay=-1", "weight_decay"),
        ("dtype=half", "dtype must be one of"),
    ],
)
def test_bad_settings_fail_before_anything_is_written(tmp_path, override, message):
    assert message in cli_error("train", *QUICK, override, f"output_dir={tmp_path / 'out'}")
    assert not (tmp_path / "out").exists()
