"""However a training ends, its last step is saved."""

import pytest
import torch

from helpers import QUICK, cli

pytestmark = pytest.mark.usefixtures("unrendered")
BASE = ("train", *QUICK, "baselines=[]", "inverse=gru", "trainer.max_epochs=1", "data.batches_per_epoch=10")
INSTANT = "trainer.max_time={microseconds:1}"


def step(path):
    return torch.load(path)["global_step"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "last"),
    [
        ("+trainer.val_check_interval=6", 10),
        ("+trainer.val_check_interval=0.6", 10),
        ("+trainer.val_check_interval=16 trainer.max_epochs=2", 20),
        ("+trainer.check_val_every_n_epoch=2 trainer.max_epochs=3", 30),
        ("+trainer.check_val_every_n_epoch=2 trainer.max_steps=4", 4),
        (f"+trainer.check_val_every_n_epoch=2 {INSTANT}", 1),
        ("+trainer.val_check_interval=6 trainer.max_steps=10", 10),
        ("+trainer.limit_val_batches=0", 10),
        ("+trainer.limit_val_batches=0 trainer.max_steps=4", 4),
    ],
)
def test_the_last_step_is_saved_and_can_be_resumed(tmp_path, overrides, last):
    cli(*BASE, *overrides.split(), "monitor=null", f"output_dir={tmp_path}")
    assert step(tmp_path / "best.ckpt") == step(tmp_path / "last.ckpt") == last
    longer = ("trainer.max_epochs=4", "trainer.max_steps=-1", "trainer.max_time=null")
    cli("train", "resume=true", *longer, f"output_dir={tmp_path}")
    assert step(tmp_path / "last.ckpt") == 40


@pytest.mark.slow
@pytest.mark.parametrize("option", ["val_check_interval=6", "check_val_every_n_epoch=7", "limit_val_batches=0"])
def test_pretraining_takes_all_its_steps(tmp_path, option):
    parts = ("inverse=denkf", "pretrain.steps=7", "trainer.max_epochs=0")
    cli(*BASE, *parts, f"+trainer.{option}", f"output_dir={tmp_path}")
    assert (step(tmp_path / "pretrain/last.ckpt"), step(tmp_path / "best.ckpt")) == (7, 0)


@pytest.mark.slow
def test_pretraining_that_ran_out_of_time_goes_on(tmp_path):
    cli(*BASE, "inverse=denkf", "pretrain.steps=7", "trainer.max_epochs=0", INSTANT, f"output_dir={tmp_path}")
    assert step(tmp_path / "pretrain/last.ckpt") == 1
    cli("train", "resume=true", "trainer.max_time=null", f"output_dir={tmp_path}")
    assert step(tmp_path / "pretrain/last.ckpt") == 7


@pytest.mark.slow
def test_each_resumed_command_gets_its_time_anew(tmp_path, capsys):
    cli(*BASE, INSTANT, "trainer.max_steps=2", f"output_dir={tmp_path}")
    assert "max_time was up at step 1" in capsys.readouterr().out
    cli("train", "resume=true", f"output_dir={tmp_path}")
    assert step(tmp_path / "last.ckpt") == 2
    cli("train", "resume=true", f"output_dir={tmp_path}")
    assert "took no step" in capsys.readouterr().out
