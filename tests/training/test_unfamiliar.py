"""The warnings about a log that is unlike a learned filter's training data."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import cli, seeded
from torchinv.training import unfamiliar

pytestmark = pytest.mark.usefixtures("unrendered")
FIXTURES = Path(__file__).parent
NAMES = ti.Columns(x=["east", "speed", "height"], a=["rudder", "bearing"], u=["target", "mode"])


def made(runs, steps, seed):
    """A swinging position with its speed and target, a steady height, two actions and a constant."""
    generator = seeded(seed)
    phase = 0.2 * torch.arange(steps) + 6.28 * torch.rand(runs, 1, generator=generator)
    noise = torch.randn(6, runs, steps, generator=generator)
    east = 3 * phase.sin() + 0.01 * noise[0]
    x = torch.stack([east, phase.cos(), 50 + noise[1]], -1)
    a = torch.stack([noise[2], 0.9 * noise[3]], -1)
    u = torch.stack([east + 0.1 * noise[4], torch.full_like(east, 2.0)], -1)
    return ti.Trajectories(x=x, a=a, u=u, xhat=x + 0.1 * noise[5, ..., None])


def fitted(kind=ti.InverseGRU, **options):
    return kind(3, 2, input_dim=2, action_angles=[1], **options).fit_scaling(made(50, 60, 0))


def changed(data, role, component, change, runs=slice(None), rows=slice(None)):
    values = getattr(data, role).clone()
    values[runs, rows, component] = change(values[runs, rows, component])
    return replace(data, **{role: values})


def caught(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [str(one.message) for one in found if one.category is ti.AccuracyWarning]


def said(module, data, columns=NAMES):
    return caught(unfamiliar.point_out_unfamiliar, module, data, list(map(str, range(len(data)))), columns, "the log")


def written(path, data):
    values = torch.cat([data.x, data.a, data.u], -1).flatten(0, 1).numpy()
    table = pd.DataFrame(values, columns=[*NAMES.x, *NAMES.a, *NAMES.u])
    table.assign(run=np.repeat([f"r{run}" for run in range(len(data))], data.x.shape[1])).to_csv(path, index=False)
    return path


MISTAKES = {
    "mm for m": ("x", 0, lambda v: 1000 * v, "'east' is"),
    "m for mm": ("x", 0, lambda v: v / 1000, "'east' is"),
    "km far from zero": ("x", 2, lambda v: v / 1000, "'height' is 0.05"),
    "degrees": ("a", 0, torch.rad2deg, "'rudder' is"),
    "radians": ("a", 0, torch.deg2rad, "'rudder' is"),
    "degrees in an angle": ("a", 1, torch.rad2deg, "'bearing' is beyond a whole turn"),
    "origin": ("x", 2, lambda v: v + 20, "'height' is"),
    "wider": ("a", 0, lambda v: 10 * v, "'rudder' is"),
    "jitter": ("x", 1, lambda v: v + (-1) ** torch.arange(60), "The change per row of 'speed' is"),
    "sign": ("u", 0, lambda v: -v, "'target' no longer fit"),
    "no longer constant": ("u", 1, lambda v: v + (torch.arange(60) > 50) / 10, "against a constant 2 in"),
}


@pytest.mark.parametrize("runs", [slice(None), 7], ids=["all runs", "one run"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_one_warning_that_names_its_column(mistake, runs):
    *change, expected = MISTAKES[mistake]
    (message,) = said(fitted(), changed(made(12, 60, 1), *change, runs))
    assert expected in message
    assert ("in run '7'" in message) == (runs == 7)
    assert "train on logs like this one" in message


@pytest.mark.parametrize("options", [{}, {"remember_changes": True}, {"remember_actions": False}], ids=str)
def test_every_kind_of_memory_shows_a_swap_even_without_actions(options):
    module, data = fitted(ti.DifferentiableInversePF, **options), made(12, 60, 1)
    module.knows_gaps.fill_(1)
    assert not said(module, data)
    swapped = replace(data, x=data.x[..., [1, 0, 2]])
    for runs in (swapped, replace(swapped, a=data.a * torch.nan)):
        (message,) = said(module, runs)
        assert "'speed'" in message
        assert "'height'" not in message


def test_outliers_short_logs_padding_and_unwrapped_angles_are_no_mistakes():
    module, data = fitted(), made(12, 60, 1)
    assert not said(module, changed(data, "x", 0, lambda v: v + 1e6, rows=slice(None, None, 40)))
    assert not said(module, changed(data, "a", 1, lambda v: v + 4 * torch.pi))
    padded = changed(data, "x", 2, lambda v: 0 * v, runs=slice(1, None), rows=slice(10, None))
    assert not said(module, replace(padded, lengths=torch.tensor([60] + [10] * 11)))
    for steps in (1, 2, 5, 20):
        assert not said(module, made(1, steps, 2))


def test_a_run_that_stays_near_zero_is_no_mistake():
    data = changed(made(12, 60, 1), "x", 0, lambda v: v / 50, runs=3)
    data = changed(changed(data, "x", 1, lambda v: v / 50, runs=3), "u", 0, lambda v: v / 250, runs=3)
    assert not said(fitted(), data)
    assert not said(fitted(), changed(data, "u", 0, lambda v: v / 10 * (torch.arange(60) < 5), runs=3))


@cache
def simulated(name):
    system = getattr(ti.systems, name)()
    return system, ti.simulate(system, ti.EnKF(system, members=25), 400, seed=0)


@pytest.mark.parametrize(
    "name", ["Growth", *(pytest.param(name, marks=pytest.mark.slow) for name in ("CoordinatedTurn", "Lorenz63"))]
)
def test_held_out_runs_are_familiar(name):
    system, data = simulated(name)
    module = ti.InverseGRU(system.state_dim, data.a.shape[-1], action_angles=system.action.space.angles)
    module.fit_scaling(data[:200])
    assert not said(module, data[200:], ti.Columns())
    for steps in (3, 10, 30, 60):
        assert not said(module, ti.Trajectories(x=data.x[200:, :steps], a=data.a[200:, :steps]), ti.Columns())


def test_a_filter_with_no_scales_and_a_known_model_are_not_judged():
    system, data = simulated("Growth")
    for module in (ti.InverseGRU(1, 1), ti.InverseEKF(system)):
        assert not said(module, replace(data, x=1000 * data.x))


def test_missing_actions_matter_unless_the_training_had_some():
    module, data = fitted(), made(12, 60, 1)
    assert not said(module, changed(data, "a", 0, lambda v: v * torch.nan, rows=slice(2)))
    gappy = changed(data, "a", 0, lambda v: v * torch.nan, rows=slice(30))
    (message,) = said(module, gappy)
    assert "'rudder' is missing in 50% of the rows" in message
    assert "Train it again" in message
    module.knows_gaps.fill_(1)
    assert not said(module, gappy)


def test_predict_and_evaluate_say_the_same_in_pieces_of_any_size(tmp_path, monkeypatch):
    module, data = fitted(), changed(made(4, 60, 1), "x", 1, lambda v: v + (-1) ** torch.arange(60), runs=2)
    path = written(tmp_path / "log.csv", data)
    (expected,) = caught(ti.evaluate, module, data, columns=NAMES)
    assert "The change per row of 'speed'" in expected
    monkeypatch.setattr(unfamiliar, "MAX_ENTRIES", 70)
    assert caught(ti.evaluate, module, data, columns=NAMES) == [expected]
    streamed = caught(ti.predict, module, path, tmp_path / "out.csv", NAMES)
    assert streamed == [expected.replace("the log", str(path)).replace("'2'", "'r2'")]


def test_evaluate_names_the_filter_among_several_and_leaves_wrong_sizes_to_it():
    data = changed(made(4, 30, 1), "x", 0, lambda v: 1000 * v)
    wide = ti.InverseGRU(3, 2, input_dim=2).fit_scaling(data)
    (message,) = caught(ti.evaluate, {"wide": wide, "narrow": fitted()}, data)
    assert "that narrow was trained on. 'x0' is" in message
    with pytest.raises(ti.InputError):
        ti.evaluate(wide, replace(data, a=data.a[..., :1]))


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("name", ["format1/dpf", "format1/denkf", "format2/flow"])
def test_released_checkpoints_are_checked(name, tmp_path):
    module, log = ti.load(FIXTURES / f"{name}.ckpt"), (FIXTURES / name).with_name("runs.csv")
    assert not caught(ti.predict, module, log, tmp_path / "same.csv")
    table = pd.read_csv(log)
    table.assign(x0=1000 * table.x0, a0=table.a0.where(table.k > 3)).to_csv(tmp_path / "mm.csv", index=False)
    far, gaps = caught(ti.predict, module, tmp_path / "mm.csv", tmp_path / "out.csv")
    assert "'x0' is" in far
    assert "'a0' is missing in 60%" in gaps


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_the_commands_warn(trained, tmp_path, capsys):
    table = pd.read_csv(FIXTURES / "format2" / "runs.csv")
    table.assign(east=1000 * table.x0).to_csv(tmp_path / "mm.csv", index=False)
    checkpoint = f"checkpoint={trained / 'best.ckpt'}"
    given = checkpoint, f"data.path={tmp_path / 'mm.csv'}", "data.columns.x=[east]"
    for command, output in (("predict", "output"), ("evaluate", "output_dir")):
        cli(command, *given, f"{output}={tmp_path / command}.csv")
        assert capsys.readouterr().err.count("was trained on. 'east' is") == 1
    cli("evaluate", checkpoint, "system.process_noise=1e5", "bounds=false", f"output_dir={tmp_path / 'wild'}")
    assert "the simulation with EnKF lies far outside" in capsys.readouterr().err


@pytest.mark.parametrize("knows_the_system", [False, True])
def test_a_forward_filter_is_judged_by_its_measurements(knows_the_system, tmp_path):
    system, data = simulated("Growth")
    known = {"system": system} if knows_the_system else {"state_dim": 1, "measurement_dim": 1}
    module, held_out = ti.DifferentiablePF(particles=8, **known).fit_scaling(data[:100]), data[100:112]

    def ours(call, *arguments):
        return [message for message in caught(call, module, *arguments) if "trained" in message]

    assert not ours(ti.evaluate, held_out)
    for factor in (1e3, 1e-3):
        (message,) = ours(ti.evaluate, replace(held_out, y=factor * held_out.y))
        assert "'y0' is" in message
    y = held_out.y[0, :, 0].numpy()
    pd.DataFrame({"k": range(50), "range": np.where(np.arange(50) % 2, 1000 * y, np.nan)}).to_csv(tmp_path / "y.csv")
    far, gaps = ours(ti.predict, tmp_path / "y.csv", tmp_path / "out.csv", ti.Columns(y=["range"]))
    assert "'range' is" in far
    assert "missing measurements" in gaps
