"""Interrupted trainings."""

import functools
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchinv as ti
from helpers import QUICK, cli, cli_error
from torchinv.training import callbacks
from torchinv.training.task import FilterTask

pytestmark = pytest.mark.usefixtures("unrendered")
BASE = (*QUICK, "baselines=[]", "inverse.particles=8", "trainer.max_epochs=3", "data.symmetries=[{x0:-x0}]")
STAGES = ("pretrain.steps=3", "resampler=transformer", "pretrain.resampler_steps=2", "calibrate=0.8")
MID_EPOCH = ("data.batches_per_epoch=4", "+trainer.val_check_interval=2", "trainer.max_steps=7")


class Crash(BaseException):
    pass


def crash_at(patch, owner, name, call):
    calls, original = [], getattr(owner, name)

    @functools.wraps(original)  # Lightning reads the signature.
    def crashing(*arguments):
        calls.append(None)
        if len(calls) == call:
            raise Crash
        return original(*arguments)

    patch.setattr(owner, name, crashing)


def outcome(folder):
    weights = {
        (file, name): tensor.tolist()
        for file in ("best.ckpt", "last.ckpt")
        for name, tensor in ti.load(folder / file).state_dict().items()
    }
    losses = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("train/loss")
    return weights, json.loads((folder / "metrics.json").read_text()), [(event.step, event.value) for event in losses]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "crashes"),
    [
        ((), [(FilterTask, "training_step", 1), (callbacks, "atomic", 2), (FilterTask, "training_step", 4)]),
        (STAGES, [(FilterTask, "training_step", call) for call in (2, 4, 3)]),
        (MID_EPOCH, [(FilterTask, "training_step", 4), (FilterTask, "validation_step", 2)]),
    ],
    ids=["plain", "two stages", "within an epoch"],
)
def test_resuming_ends_like_an_uninterrupted_run(tmp_path, monkeypatch, overrides, crashes):
    cli("train", *BASE, *overrides, f"output_dir={tmp_path / 'whole'}")
    for crash in crashes:
        with monkeypatch.context() as patch:
            crash_at(patch, *crash)
            with pytest.raises(Crash):
                cli("train", *BASE, *overrides, "resume=true", f"output_dir={tmp_path / 'cut'}")
    for _ in range(2):  # The second time, nothing is left to do.
        cli("train", "resume=true", "data.chunk_runs=100", f"output_dir={tmp_path / 'cut'}")
        assert outcome(tmp_path / "cut") == outcome(tmp_path / "whole")


@pytest.mark.slow
def test_real_signals(tmp_path):
    longer, folder = (*BASE, "trainer.max_epochs=12"), tmp_path / "cut"
    command = [sys.executable, "-m", "torchinv", "train", *longer, "resume=true", f"output_dir={folder}"]

    def last_step():
        return torch.load(folder / "last.ckpt")["global_step"] if (folder / "last.ckpt").exists() else 0

    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        before = last_step()
        # A shell's background job would pass on its deafness to Ctrl-C.
        listen = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **listen) as process:
            while process.poll() is None and last_step() == before:
                time.sleep(0.02)
            os.kill(process.pid, stop)
            message = process.communicate()[1].decode()
        assert process.returncode == status
        assert ("resume=true" in message, "Traceback" in message) == (stop == signal.SIGINT, False)
    (folder / ".last.ckpt.1.tmp").touch()
    cli("train", "resume=true", f"output_dir={folder}")
    cli("train", *longer, f"output_dir={tmp_path / 'whole'}")
    assert outcome(folder)[:2] == outcome(tmp_path / "whole")[:2]
    assert not list(folder.glob(".*"))


@pytest.mark.slow
def test_only_the_trainers_settings_may_change(tmp_path):
    output = f"output_dir={tmp_path}"
    cli("train", *BASE, "trainer.max_epochs=1", output)
    assert "resume=true" in cli_error("train", *BASE, output)
    assert "has optimizer.lr=0.02, and this command has 0.1" in cli_error(
        "train", *BASE, "optimizer.lr=0.1", "resume=true", output
    )
    assert "has inverse.spare=None" in cli_error("train", *BASE, "+inverse.spare=1", "resume=true", output)
    cli("train", "resume=true", "trainer=default", output)
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 2
    assert "resume must be true or false" in cli_error("train", "resume=last.ckpt", output)
    cli("train", "resume=true", "trainer.max_epochs=2", output)
    content = torch.load(tmp_path / "last.ckpt")
    assert content["global_step"] == 4

    content["torchinv"]["config"]["baselines"] = [{"_target_": "os.mkdir", "path": str(tmp_path / "ran")}]
    torch.save(content, tmp_path / "last.ckpt")
    assert "trust=true" in cli_error("train", "resume=true", output)
    assert not (tmp_path / "ran").exists()


def test_a_config_of_the_users_is_not_replaced(tmp_path):
    (tmp_path / "config.yaml").write_text("seed: 1\n")
    assert "config.yaml would be replaced" in cli_error("train", *BASE, f"output_dir={tmp_path}")


@pytest.mark.slow
def test_resuming_an_overwrite_never_continues_the_old_run(tmp_path, monkeypatch):
    cli("train", *BASE, "trainer.max_epochs=1", f"output_dir={tmp_path}")
    with monkeypatch.context() as patch:
        crash_at(patch, FilterTask, "training_step", 1)
        with pytest.raises(Crash):
            cli("train", *BASE, "seed=5", "overwrite=true", f"output_dir={tmp_path}")
    assert not list(tmp_path.glob("*.ckpt"))
