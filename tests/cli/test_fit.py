import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import torchinv as ti
from helpers import cli, cli_error

LAG, SKIP = 12, 60


def steady_gain(variance):
    predicted = (1 + np.sqrt(1 + 4 * variance)) / 2
    return predicted / (predicted + variance)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """A made-up observer of the kind that experiment=blob_tracking fits."""
    rng, trials = np.random.default_rng(0), []
    for trial, (width, variance) in enumerate([(9.5, 40.0), (30, 400.0)] * 5):
        target = 300 + rng.normal(size=200).cumsum()
        gain, seen = steady_gain(variance), target - 300 + rng.normal(0, np.sqrt(variance), 200)
        response = 300 + np.r_[np.zeros(LAG), lfilter([gain], [1, gain - 1], seen)[:-LAG]]
        columns = {"step": np.arange(1, 201), "target": target, "response": response}
        trials.append(pd.DataFrame({"trial": trial + 1, "blob_width": width, **columns}))
    path = tmp_path_factory.mktemp("blob") / "log.csv"
    pd.concat(trials).to_csv(path, index=False)
    return path


def most_likely(rows):
    x, a = (rows[name].to_numpy().reshape(-1, 200) for name in ("target", "response"))
    x, a = (part - part.mean(1, keepdims=True) for part in (x[:, SKIP:-LAG], a[:, SKIP + LAG :]))

    def cost(log_variance):
        gain = steady_gain(variance := np.exp(log_variance))
        errors = lfilter([1, gain - 1], [1], a) - gain * x
        return (errors**2 / (gain**2 * variance) + np.log(gain**2 * variance)).sum()

    return np.exp(minimize_scalar(cost, bounds=(0, 10), options={"xatol": 1e-9}).x)


@pytest.mark.slow
def test_the_blob_experiment_matches_a_direct_fit_and_its_checkpoint_predicts(log, tmp_path, capsys):
    cli("fit", "experiment=blob_tracking", f"data.path={log}", f"output_dir={tmp_path}")
    assert "The fit converged" in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    table, rows = pd.read_csv(tmp_path / "fit.csv"), pd.read_csv(log)
    assert list(table) == ["name", "group", "value", "std_error"]
    assert list(table.group) == [9.5, 30]
    assert list(table.value) == pytest.approx([most_likely(part) for _, part in rows.groupby("blob_width")], rel=1e-4)
    assert json.loads((tmp_path / "metrics.json").read_text())["observations"] == 10 * (200 - LAG - SKIP)
    assert float(ti.learned_values(ti.load(tmp_path / "best.ckpt").of(30))["sensor_noise"]) == pytest.approx(
        table.value[1]
    )

    cli("predict", f"checkpoint={tmp_path / 'best.ckpt'}", f"input={log}", f"output={tmp_path / 'out.csv'}")
    out = pd.read_csv(tmp_path / "out.csv")
    assert len(out) == 10 * (200 - LAG - SKIP)
    first = rows[rows.trial == 1].response.to_numpy()[SKIP + LAG :]  # Without action noise, xhat is the action.
    assert np.diff(out.mean0[: len(first)]) == pytest.approx(np.diff(first), abs=1e-3)
    assert "earlier results" in cli_error(
        "fit", "experiment=blob_tracking", f"data.path={log}", f"output_dir={tmp_path}"
    )


@pytest.mark.slow
def test_the_hand_experiment_recovers_a_simulated_hand(tmp_path):
    rng, trials, truth = np.random.default_rng(0), [], {11: 30.0, 29: 300.0}
    for width, variance in truth.items():
        system = ti.systems.Pursuit(sensor_noise=variance, cursor_noise=50.0, motor_noise=0.2, gain=0.3).double()
        x = ti.simulate(system, ti.KF(system, steady=True), runs=8, steps=600, seed=width).x.numpy()
        for run in x + rng.uniform(200, 500, (8, 1, 1)):
            columns = {"step": np.arange(600), "target": run[:, 0], "response": np.roll(run[:, 1], LAG)}
            trials.append(pd.DataFrame({"trial": len(trials), "blob_width": width, **columns}))
    pd.concat(trials).to_csv(tmp_path / "log.csv", index=False)
    cli("fit", "experiment=blob_tracking_hand", f"data.path={tmp_path / 'log.csv'}", f"output_dir={tmp_path}")
    table = pd.read_csv(tmp_path / "fit.csv")
    assert list(table.name) == ["cursor_noise", "motor_noise", "gain", "sensor_noise", "sensor_noise"]
    assert (abs(table.value - [50.0, 0.2, 0.3, *truth.values()]) < 3 * table.std_error).all()
    assert (table.std_error < table.value / 2).all()
    cli(
        "predict",
        f"checkpoint={tmp_path / 'best.ckpt'}",
        f"input={tmp_path / 'log.csv'}",
        f"output={tmp_path / 'o.csv'}",
    )
    assert len(pd.read_csv(tmp_path / "o.csv")) == 16 * (600 - 180 - LAG)


def test_a_forward_filter_is_fitted_to_a_log_of_measurements(tmp_path):
    system = ti.systems.Linear3()
    y = ti.simulate(system, ti.KF(system), runs=1, steps=200, seed=0).y.double()
    pd.DataFrame(y[0].numpy(), columns=["y0", "y1"]).to_csv(tmp_path / "log.csv", index=False)
    settings = ("system=linear3", "forward=kf", "learn=[sensor_noise]", f"data.path={tmp_path / 'log.csv'}")
    cli("fit", *settings, f"output_dir={tmp_path}")
    fitted = ti.fit(ti.KF(system), ti.Trajectories(y=y), "sensor_noise")
    assert pd.read_csv(tmp_path / "fit.csv").value[0] == pytest.approx(fitted.rows[0].value, rel=1e-4)
    assert float(ti.load(tmp_path / "best.ckpt")(y).log_likelihood.detach()) == pytest.approx(fitted.log_likelihood)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("", "needs a known model"),
        ("system=linear3", "Name the numbers"),
        ("system=linear3 inverse=gru learn=[f]", "torchinv train"),
        ("system=linear3 learn=[f] by=subject", "column of a log"),
        ("system=growth learn=[decay]", "InverseEKF"),
        ("experiment=blob_tracking", "data.path"),
        ("experiment=blob_tracking_hand", "data.path"),
        ("experiment=blob_tracking data.path=LOG by=target", "target"),
    ],
)
def test_mistakes_are_named(settings, message, log, tmp_path):
    assert message in cli_error("fit", *settings.replace("LOG", str(log)).split(), f"output_dir={tmp_path}")
    assert not list(tmp_path.iterdir())
