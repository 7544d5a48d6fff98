"""Logs that float32 cannot resolve."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import cli
from torchinv.cli.launch import CONFIGS
from torchinv.data.precision import point_out_rounding
from torchinv.data.writing import write_runs

NORTH = 4_649_776.0
pytestmark = [pytest.mark.filterwarnings("always"), pytest.mark.usefixtures("unrendered")]


def on_a_map(speed=0.07, h=((1.0,),), **_growth):
    return ti.System(
        lambda x: x + speed,
        h,
        [[1.0]],
        process_noise=1e-4,
        sensor_noise=9e-4,
        action_noise=9e-4,
        prior=ti.Gaussian([NORTH], 0.01),
    )


def only_in_float32(**_growth):
    def h(x):
        if x.dtype != torch.float32:
            raise RuntimeError("This kernel is built for float32.")
        return x

    return on_a_map(h=h)


def logged(folder, speed=0.07):
    system = on_a_map(speed).double()
    data = ti.simulate(system, ti.KF(system), 3, 20, seed=0)
    write_runs(folder / "log.csv", data)
    return data, ti.InverseEKF(system)(data.x, data.a)


def model(name="on_a_map"):
    return "system=growth", f"system._target_={__name__}.{name}", "inverse=iekf"


def predicted(folder, *overrides):
    cli("predict", *overrides, f"input={folder / 'log.csv'}", f"output={folder / 'out.csv'}", "overwrite=true")
    return pd.read_csv(folder / "out.csv")


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.07, 250.0])
def test_predict_keeps_the_digits_of_map_coordinates(tmp_path, capsys, speed):
    right = logged(tmp_path, speed)[1]
    written = predicted(tmp_path, *model(), f"+system.speed={speed}")
    np.testing.assert_allclose(written.mean0, right.mean.flatten(), atol=1e-6, rtol=0)
    said = capsys.readouterr()
    assert "Computing in float64" in said.out
    assert not said.err


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [(*model(), "dtype=float32"), model("only_in_float32")], ids=["typed", "model"])
def test_predict_warns_where_it_must_stay_in_float32(tmp_path, capsys, overrides):
    logged(tmp_path)
    predicted(tmp_path, *overrides)
    assert "dtype=float64" in capsys.readouterr().err


def test_a_learned_filter_warns(tmp_path, trained, capsys):
    logged(tmp_path)
    predicted(tmp_path, f"checkpoint={trained / 'best.ckpt'}")
    assert "Train it with dtype=float64" in capsys.readouterr().err


@pytest.mark.slow
def test_simulate_and_evaluate_warn(tmp_path, capsys):
    cli("simulate", *model(), "forward=ekf", "runs=2", "steps=5", f"output={tmp_path / 'runs.csv'}")
    assert "dtype=float64" in capsys.readouterr().err
    logged(tmp_path)
    cli("evaluate", *model(), f"data.path={tmp_path / 'log.csv'}", f"output_dir={tmp_path / 'out'}")
    assert "float64" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x0": 48.137 + 1e-5 * np.arange(60)}, r"x\[0\].*changes"),
        ({"a0": np.where(np.arange(60) % 3, np.nan, NORTH + 0.3 * np.arange(60))}, r"a\[0\].*changes"),
        ({"x0": NORTH + 250.1 * np.arange(60), "xhat0": NORTH + 250.1 * np.arange(60) + 0.1}, "attacker's error"),
    ],
)
def test_rounding_is_judged_without_a_model(tmp_path, columns, message):
    pd.DataFrame({"x0": 0.1, "a0": 1e9 + 0.1} | columns).to_csv(tmp_path / "log.csv")
    with pytest.warns(UserWarning, match=f"{message}.*dtype=float64"):
        point_out_rounding(ti.read_logs(tmp_path / "log.csv"), torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("system", sorted({file.stem for file in (CONFIGS / "system").iterdir()} - {"none"}))
def test_simulated_logs_need_no_word(tmp_path, capsys, system):
    cli("simulate", f"system={system}", "forward=ekf", "runs=2", "steps=20", f"output={tmp_path / 'log.csv'}")
    predicted(tmp_path, f"system={system}", "inverse=ikf" if system == "pursuit" else "inverse=ienkf")
    assert "float" not in "".join(capsys.readouterr()).replace(str(tmp_path), "")
