"""Only the Growth task keeps the ensemble gain as the thesis prints it."""

import hydra
import pytest
import torch
from omegaconf import OmegaConf

from helpers import QUICK, cli
from test_docs import ROOT

pytestmark = pytest.mark.usefixtures("unrendered")


@pytest.mark.parametrize(
    ("command", "choice", "gain"),
    [
        ("train", "seed=0", "if_possible"),
        ("train", "experiment=growth_few_labels", "if_possible"),
        ("simulate", "system=growth", "if_possible"),
        ("evaluate", "system=growth", "if_possible"),
        ("train", "sampled_gain=false", False),
        ("train", "system=lorenz63", None),
        ("train", "data=logs", None),
    ],
)
def test_the_system_sets_the_gain_of_every_ensemble_filter(command, choice, gain):
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        config = hydra.compose(command, [choice, "assumed=mcc_enkf", "inverse=ienkf"])
    specs = config.forward, config.inverse, config.inverse.assumed, config.baselines[1]
    assert [spec.sampled_gain for spec in specs] == [gain] * 4


@pytest.mark.slow
def test_an_attacker_that_is_typed_beside_a_checkpoint_follows_the_checkpoints_system(tmp_path):
    checkpoint = ROOT / "tests/training/interrupted/simulated.ckpt"
    for typed, gain in (("bounds=false", "if_possible"), ("forward=enkf", None)):
        cli("evaluate", f"checkpoint={checkpoint}", typed, f"output_dir={tmp_path}", "overwrite=true")
        assert OmegaConf.load(tmp_path / "config.yaml").forward.sampled_gain == gain


@pytest.mark.slow
def test_repeating_the_command_of_an_old_training_resumes_it_with_its_gain(tmp_path):
    command = ("train", *QUICK, "system=linear3", "inverse=gru", "baselines=[]", f"output_dir={tmp_path}")
    cli(*command, "trainer.max_epochs=1")
    content = torch.load(tmp_path / "last.ckpt")
    content["torchinv"]["format"] = 2
    torch.save(content, tmp_path / "last.ckpt")
    for _ in range(2):
        cli(*command, "resume=true")
        assert OmegaConf.load(tmp_path / "config.yaml").forward.sampled_gain == "if_possible"
