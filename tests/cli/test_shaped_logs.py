"""The options that shape a log, and filters by group, in the commands."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import cli, cli_error
from torchinv.training import prediction

X, A = np.random.default_rng(0).normal(size=(2, 4, 14)).cumsum(-1) + 100
RUN, ROW = np.indices(X.shape).reshape(2, -1)
WIDTHS = np.array([13, 11, 13, 17])
COLUMNS = ti.Columns(x=["target"], a=["response"])
WALK = ["system=linear3", "system.f=[[1.0]]", "system.h=[[1.0]]", "system.g=[[1.0]]", "system.initial=[0.0]"]
WALK += ["system.prior.mean=[0.0]", "system.inverse_prior.mean=[0.0]", "inverse=ikf", "dtype=float64"]
WALK += ["data.columns.x=[target]", "data.columns.a=[response]"]


@pytest.fixture
def log(tmp_path):
    columns = {"run": RUN, "k": ROW + 101, "width": WIDTHS[RUN], "target": X.ravel(), "response": A.ravel()}
    pd.DataFrame(columns).sort_values(["k", "run"]).to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def walk(sensor_noise=2.0, **options):
    noises = {"process_noise": 1.0, "sensor_noise": sensor_noise, "action_noise": 5.0}
    priors = {"prior": ti.Gaussian([0.0], 1.0), "inverse_prior": ti.Gaussian([0.0], 5.0)}
    return ti.System([[1.0]], [[1.0]], [[1.0]], **noises, **priors, **options).double()


def column(values):
    return torch.from_numpy(values)[..., None]


def by_run(path, name):
    return pd.read_csv(path).pivot(index="run", columns="k", values=name)


def test_predict_keeps_the_keys_and_the_units(log, capsys, monkeypatch):
    monkeypatch.setattr(prediction, "MAX_STEPS", 4)
    output, options = log.with_name("out.csv"), ["data.skip=3", "data.centre=true", "data.where={width:[13,17]}"]
    cli("predict", *WALK, *options, "data.lag={response:2}", f"input={log}", f"output={output}")
    x, a = X[[0, 2, 3], 3:12], A[[0, 2, 3], 5:]
    origin = x.mean(1, keepdims=True)
    expected = ti.InverseKF(walk())(column(x - origin), column(a - a.mean(1, keepdims=True)))
    means = by_run(output, "mean0")
    assert (list(means.index), list(means.columns)) == ([0, 2, 3], list(range(104, 113)))
    np.testing.assert_allclose(means, expected.mean[..., 0].numpy() + origin)
    said = capsys.readouterr().out
    assert "14 rows that where does not choose, and 15 rows because in each run skip drops the first 3 and lag" in said
    assert "Wrote 27 rows of 3 runs" in said


def test_the_parts_of_a_broken_run_keep_its_id_and_row_numbers(tmp_path):
    pd.DataFrame({"y0": X[0], "good": ROW[:14] != 6}).to_csv(tmp_path / "one.csv", index=False)
    with pytest.warns(UserWarning, match="a new run starts here"):
        written = ti.predict(ti.KF(walk()), tmp_path / "one.csv", tmp_path / "out.csv", where={"good": 1}, skip=1)
    table = pd.read_csv(tmp_path / "out.csv")
    assert (written, set(table["run"]), list(table["k"])) == ((11, 2), {"one"}, [2, 3, 4, 5, 6, *range(9, 15)])
    np.testing.assert_allclose(table["mean0"][5:], ti.KF(walk())(column(X[:1, 8:])).mean.flatten())


def test_centring_refuses_angles_and_warns_of_a_forward_filter(log):
    output = log.with_name("out.csv")
    with pytest.raises(ti.InputError, match="'target' is an angle"):
        ti.predict(ti.InverseEKF(walk(angles=[0])), log, output, COLUMNS, centre=True)
    with pytest.warns(UserWarning, match="estimates are of the centred runs"):
        ti.predict(ti.KF(walk()), log, output, ti.Columns(x=["target"], y=["response"]), centre=["target", "response"])


@pytest.mark.slow
def test_a_simulation_refuses_the_options(tmp_path):
    assert "data.lag is for logs" in cli_error("evaluate", *WALK, "data.lag=2", f"output_dir={tmp_path}")


@pytest.mark.slow
def test_a_checkpoint_brings_its_options(log, tmp_path):
    folder, output = tmp_path / "trained", tmp_path / "out.csv"
    options = ["data.lag=2", "data.skip=3", "data.centre=true", "learn=[sensor_noise]", "loss=action"]
    cli("train", *WALK, *options, f"data.path={log}", "trainer.max_steps=1", f"output_dir={folder}")
    checkpoint = f"checkpoint={folder / 'best.ckpt'}"
    cli("predict", checkpoint, f"input={log}", f"output={output}")
    module = ti.load(folder / "best.ckpt")
    assert ti.predict(module, log, tmp_path / "python.csv", COLUMNS).rows == 4 * 9
    assert output.read_text() == (tmp_path / "python.csv").read_text()
    cli("predict", checkpoint, "data.skip=0", f"input={log}", f"output={output}", "overwrite=true")
    assert len(pd.read_csv(output)) == 4 * 12
    cli("evaluate", checkpoint, f"data.path={log}", f"output_dir={tmp_path / 'scores'}")
    data = ti.read_logs(log, COLUMNS, lag=2, skip=3, centre=True)
    scores = json.loads((tmp_path / "scores/metrics.json").read_text())
    assert scores["action_log_likelihood"] == pytest.approx(module(data.x, data.a).log_likelihood.sum().item() / 36)


def grouped(kind=ti.InverseKF, by="width"):
    return ti.Grouped(by, {width: kind(walk(float(width))) for width in (11, 13, 17)})


@pytest.mark.parametrize("kind", [ti.InverseKF, ti.KF])
def test_each_run_meets_the_filter_of_its_group(log, monkeypatch, kind):
    monkeypatch.setattr(prediction, "MAX_STEPS", 5)
    columns, data = (COLUMNS, (X, A)) if kind is ti.InverseKF else (ti.Columns(y=["response"]), (A,))
    alone = [kind(walk(float(w)))(*(column(part[[run]]) for part in data)) for run, w in enumerate(WIDTHS)]
    ti.predict(grouped(kind), log, log.with_name("out.csv"), columns, chunk_runs=1)
    np.testing.assert_allclose(by_run(log.with_name("out.csv"), "mean0"), [one.mean.flatten() for one in alone])
    result = ti.evaluate(grouped(kind), ti.read_logs(log, columns), chunk_runs=3)
    expected = sum(one.log_likelihood.sum().item() for one in alone) / X.size
    assert result.scores["action_log_likelihood"] == pytest.approx(expected)
    assert "by width" in str(result)


def test_a_log_must_tell_the_groups(log):
    output = log.with_name("out.csv")
    with pytest.raises(ti.InputError, match="no tag 'subject', but only: run, width"):
        ti.predict(grouped(by="subject"), log, output, COLUMNS)
    with pytest.raises(ti.InputError, match="no tag 'subject'"):
        ti.evaluate(grouped(by="subject"), ti.read_logs(log, COLUMNS))
    with pytest.raises(ti.InputError, match="no filter for run=0"):
        ti.predict(grouped(by="run"), log, output, COLUMNS)
    assert not output.exists()


@pytest.mark.filterwarnings("error")
def test_a_closed_loop_needs_no_action_column(log):
    inverse = ti.InverseKF(ti.systems.Pursuit(inverse_prior=ti.RunPrior("x", 10.0))).double()
    columns, output = ti.Columns(x=["target", "response"], a=[]), log.with_name("out.csv")
    ti.predict(inverse, log, output, columns, lag={"response": 2})
    expected = inverse(torch.cat([column(X[:, :-2]), column(A[:, 2:])], -1), None)
    np.testing.assert_allclose(by_run(output, "mean1"), expected.mean[..., 1])
    scores = ti.evaluate(inverse, ti.read_logs(log, columns, lag={"response": 2})).scores
    assert scores["action_log_likelihood"] == pytest.approx(expected.log_likelihood.sum().item() / 48)
    with pytest.raises(ti.InputError, match="at least one name"):
        ti.predict(ti.InverseKF(walk()), log, log.with_name("other.csv"), ti.Columns(x=["target"], a=[]))


def test_a_row_with_a_missing_input_is_predicted(tmp_path):
    y, variance = np.where(ROW[:14] == 5, np.nan, [X[0], A[0]])
    pd.DataFrame({"y0": y, "u0": variance}).to_csv(tmp_path / "log.csv")
    tracker = ti.KF(walk(lambda u: u[..., None], input_dim=1))
    ti.predict(tracker, tmp_path / "log.csv", tmp_path / "out.csv")
    expected = tracker(column(y[None]), u=column(A[:1])).mean.flatten()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean0"], expected)
