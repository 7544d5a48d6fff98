"""An exported step gives the filter's answers, without torchinv."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, sequences
from test_contract import Case
from torchinv import systems
from torchinv.live import exporting
from torchinv.live.onnx_operations import SUBSTITUTES
from tracks import simulated

WITHOUT_TORCHINV = """
import sys
sys.modules["torchinv"] = None
import torch
for path in sys.argv[1:]:
    program = torch.export.load(path + ".pt2")
    step, belief, estimates = program.module(), program.example_inputs[0][0], []
    torch.manual_seed(3)
    for row in zip(*torch.load(path + ".rows")):
        belief, estimate = step(belief, *row)
        estimates.append(estimate)
    torch.save(estimates, path + ".out")
"""


def with_gaps(filter, data):
    *known, observed = (part.to(filter.zeros()).clone() for part in sequences(filter, data))
    observed[0, 1], observed[0, 3, 0] = torch.nan, torch.nan
    return [*known, observed]


def assert_estimates(estimates, whole, atol):
    assert all(estimate["trusted"] for estimate in estimates)
    for name in ("mean", "cov"):
        assert_close(np.stack([estimate[name] for estimate in estimates]), getattr(whole, name)[0], atol)
    assert_close(estimates[-1]["log_likelihood"], whole.log_likelihood[0], 10 * atol)


@pytest.mark.slow
def test_a_program_runs_where_torchinv_cannot_be_imported(tmp_path):
    case = Case("EKF")
    data = case.data[0]
    columns = with_gaps(case.filter, data)
    ti.export(case.filter, tmp_path / "ekf.pt2", example={"dt": 0.5})
    torch.save([part[0] for part in (*columns, data.u, data.dt.double())], tmp_path / "ekf.rows")

    sampler, y = ti.PF(random_walk(), 2000), torch.tensor([[1.0], [2.0], [math.nan], [1.5]], dtype=torch.float64)
    ti.export(sampler, tmp_path / "pf.pt2")
    torch.save([y], tmp_path / "pf.rows")

    subprocess.run([sys.executable, "-c", WITHOUT_TORCHINV, tmp_path / "ekf", tmp_path / "pf"], check=True)
    assert_estimates(torch.load(tmp_path / "ekf.out"), case.filter(*columns, **data.context), 1e-10)
    means = torch.stack([estimate["mean"] for estimate in torch.load(tmp_path / "pf.out")])
    assert_close(means, ti.KF(sampler.system)(y[None]).mean[0], 0.15)


def under_onnx_runtime(path, rows):
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    first = json.loads(session.get_modelmeta().custom_metadata_map["first_belief"])
    belief = {name: np.array(entry["values"], entry["dtype"]) for name, entry in first.items()}
    for row in rows:
        results = dict(zip((one.name for one in session.get_outputs()), session.run(None, belief | row), strict=True))
        belief = {name: results[f"next_{name}"] for name in belief}
        yield results


def turning():
    """With numbers that float32 would round, and functions that ONNX Runtime lacks in float64."""
    return random_walk(f=lambda x: 0.9 * x + 0.1, h=lambda x: torch.atan2(x, x - 0.3), sensor_angles=[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "atol"),
    [
        (lambda: ti.EKF(turning()), 1e-12),
        (lambda: ti.InverseUKF(random_walk(f=torch.sin).float()), 1e-5),
        (lambda: ti.InverseGRU(1, 1, memory_dim=4, width=4).eval(), 1e-5),
    ],
)
def test_onnx_runtime_gives_the_filters_answers(build, atol, tmp_path, capfd):
    filter = build()
    columns = with_gaps(filter, simulated(random_walk(), 6))
    path = ti.export(filter, tmp_path / "step.onnx")
    rows = [
        {name: part[0, j].numpy() for name, part in zip(filter._data_dims(), columns, strict=True)} for j in range(6)
    ]
    assert_estimates(list(under_onnx_runtime(path, rows)), filter(*columns), atol)
    assert capfd.readouterr() == ("", "")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["atan", "asin", "acos", "tan", "sinh", "cosh", "asinh", "atan2", "hypot"])
def test_substitutes_keep_all_digits(name):
    operation = getattr(torch.ops.aten, name).default
    values = torch.tensor([-30.0, -1.0, -0.3, 0.0, 1e-9, 0.7, 1.0, 50.0, math.nan], dtype=torch.float64)
    arguments = torch.cartesian_prod(values, values).unbind(-1) if name in ("atan2", "hypot") else (values,)
    found = SUBSTITUTES[operation](*arguments)
    torch.testing.assert_close(found, operation(*arguments), rtol=1e-14, atol=1e-15, equal_nan=True)


@pytest.fixture
def unwritten(monkeypatch):
    """The module that would have been written, in a list."""
    steps = []

    def write(step, path):
        path.touch()
        steps.append(step)
        return step

    monkeypatch.setattr(exporting, "_write_program", write)
    return steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: ti.InverseKF(systems.Pursuit().double()),
        lambda: ti.KF(random_walk(f=lambda x, u: x + u, input_dim=1, inputs=lambda k: k.sin())),
        lambda: ti.KF(random_walk(), prior=ti.Gaussian([0.0], math.inf)),
        lambda: ti.KF(random_walk(), prior=ti.RunPrior("y", 2.0)),
        lambda: ti.EKF(systems.FMDemodulator()),
    ],
)
def test_loops_schedules_priors_and_singular_models(build, unwritten, tmp_path):
    filter = build()
    columns = with_gaps(filter, simulated(filter.system, 5))
    first = {name: part[0, 0] for name, part in zip(filter._data_dims(), columns, strict=True)}
    ti.export(filter, tmp_path / "step.pt2", example=first)
    belief, estimates = unwritten[0].first, []
    for row in zip(*(part[0] for part in columns), strict=True):
        belief, estimate = unwritten[0](belief, *row)
        estimates.append(estimate)
    assert_estimates(estimates, filter(*columns), 1e4 * torch.finfo(columns[0].dtype).eps)


def test_a_row_that_python_would_refuse_is_not_trusted(unwritten, tmp_path):
    ti.export(ti.KF(random_walk()), tmp_path / "step.pt2", example={"dt": 1.0})
    (step,) = unwritten
    for y, dt, is_trusted in ((1.0, 0.0, True), (math.inf, 1.0, False), (1.0, -1.0, False)):
        row = torch.tensor([y], dtype=torch.float64), torch.tensor(dt, dtype=torch.float64)
        assert step(step.first, *row)[1]["trusted"] == is_trusted


def test_a_file_that_gives_other_answers_is_not_kept(tmp_path, monkeypatch):
    def write(step, path):
        path.touch()
        return lambda belief, y: step(belief, y.nan_to_num())

    monkeypatch.setattr(exporting, "_write_program", write)
    (path := tmp_path / "step.pt2").write_text("the last one")
    with pytest.raises(ti.InputError, match="gives another"):
        ti.export(ti.KF(random_walk()), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["the last one"]


@pytest.mark.parametrize(
    ("build", "name", "options", "reason"),
    [
        (lambda: ti.PF(random_walk(), 5), "a.onnx", {}, "draws random numbers"),
        (lambda: ti.EKF(random_walk(f=lambda x, k: x if k > 5 else -x)), "a.pt2", {}, "branches in Python"),
        (lambda: ti.KF(random_walk(), prior=ti.RunPrior("y", 2.0)), "a.pt2", {}, "example="),
        (lambda: ti.KF(random_walk()), "a.pt", {}, "must end in"),
        (lambda: ti.KF(random_walk()), "no/a.pt2", {}, "folder that exists"),
        (lambda: ti.KF(random_walk()), "a.pt2", {"example": {"u": 1.0}}, "some of y, dt"),
        (lambda: ti.KF(random_walk()), "a.pt2", {"example": {"dt": 0.0}}, "must be positive"),
        (random_walk, "a.pt2", {}, "must be a filter"),
    ],
)
def test_refusals_give_the_reason(build, name, options, reason, tmp_path):
    with pytest.raises(ti.InputError, match=reason):
        ti.export(build(), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
