from pathlib import Path

import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import assert_close, cli

FIXTURES = Path(__file__).parent


def edited(trained, folder, edit):
    content = torch.load(trained / "best.ckpt", weights_only=True)
    edit(content)
    torch.save(content, folder / "edited.ckpt")
    return folder / "edited.ckpt"


@pytest.mark.parametrize("name", ["format1/dpf", "format1/denkf", "format2/flow", "format2/fitted"])
def test_stored_checkpoints_still_give_their_estimates(name, tmp_path):
    """The files are fixed. A change that breaks this test needs a migration, not new files."""
    stored, output = FIXTURES / name, tmp_path / "estimates.csv"
    cli("predict", f"checkpoint={stored}.ckpt", f"input={stored.parent / 'runs.csv'}", f"output={output}")
    assert_close(torch.tensor(pd.read_csv(output).to_numpy()), pd.read_csv(f"{stored}.csv").to_numpy(), 1e-6)


def test_load_returns_the_trained_module_and_spares_the_random_stream(trained):
    state = torch.get_rng_state()
    inverse = ti.load(trained / "last.ckpt")
    assert torch.equal(torch.get_rng_state(), state)
    assert type(inverse) is ti.DifferentiableInversePF
    assert not inverse.training
    assert inverse.memory.x.std.item() > 3  # Growth's scale, not the initial 1
    stored = torch.load(trained / "last.ckpt", weights_only=True)["state_dict"]
    assert all(torch.equal(tensor, stored[f"filter.{name}"]) for name, tensor in inverse.state_dict().items())


@pytest.mark.parametrize("target", ["torch.nn.Identity", "torchinv.load", "torchinv.cli.main", "torchinv.systems.x.y"])
def test_other_code_needs_trust(trained, tmp_path, target):
    path = edited(
        trained, tmp_path, lambda c: c["torchinv"]["config"]["inverse"].update(resampler={"_target_": target})
    )
    with pytest.raises(ti.InputError, match="not one of torchinv's model classes"):
        ti.load(path)


def test_trust_allows_other_code(trained, tmp_path):
    own = {"_target_": "torchinv.resampling.standard.Residual"}
    path = edited(trained, tmp_path, lambda c: c["torchinv"]["config"]["inverse"].update(resampler=own))
    assert isinstance(ti.load(path, trust=True).resampler, ti.resampling.Residual)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content["torchinv"].update(format=4), "has format 4.*Upgrade"),
        (lambda content: content.pop("torchinv"), "not a torchinv checkpoint"),
        (lambda content: content["state_dict"].popitem(), "do not fit"),
    ],
)
def test_foreign_files(trained, tmp_path, edit, message):
    with pytest.raises(ti.InputError, match=message):
        ti.load(edited(trained, tmp_path, edit))


def test_a_cut_off_file(trained, tmp_path):
    (tmp_path / "cut.ckpt").write_bytes((trained / "best.ckpt").read_bytes()[:5000])
    with pytest.raises(ti.InputError, match="cut off"):
        ti.load(tmp_path / "cut.ckpt")
