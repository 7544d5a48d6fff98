"""Whatever NumPy or pandas hands over, on whole sequences and online, and what comes back."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk
from torchinv.core.arrays import as_tensor

ROWS = np.array([[1.0, 0.0], [np.nan, 2.0], [3.0, np.nan]])
FILLED = np.nan_to_num(ROWS, nan=-9999)
FORMS = {
    "masked": np.ma.masked_equal(FILLED, -9999)[None],
    "masked whole numbers": np.ma.masked_equal(FILLED.astype(int), -9999)[None],
    "a list of masked runs": [np.ma.masked_equal(FILLED, -9999)],
    "masked rows": [list(np.ma.masked_equal(FILLED, -9999))],
    "None": [[[1, 0], [None, 2], [3, None]]],
    "nullable": [pd.DataFrame(ROWS).astype("Int64")],
    "objects": pd.DataFrame(ROWS).astype("Float64").to_numpy(object)[None],
    "arrow": [pd.DataFrame(ROWS).astype("double[pyarrow]")],
    "reversed": ROWS[::-1].copy()[None, ::-1],
    "big-endian": ROWS.astype(">f4")[None],
    "read-only": np.broadcast_to(ROWS, (1, 3, 2)),
    "half": ROWS.astype(np.float16)[None],
    "long": ROWS.astype(np.longdouble)[None],
}


def plane(**overrides):
    eye = np.eye(2)
    return random_walk(**({"f": eye, "h": eye, "g": eye, "prior": ti.Gaussian([0.0, 0.0], 1.0)} | overrides))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_array_gives_the_same_estimates(form, dtype):
    kf, right = ti.KF(plane().to(dtype)), ti.KF(plane())(double(ROWS)[None])
    assert_same(kf(FORMS[form]), right, atol=1e-5)
    belief, run = kf.init(), FORMS[form][0]
    for k in range(3):
        belief = kf.step(belief, run.iloc[k] if hasattr(run, "iloc") else run[k], ti.Step(k + 1))
    assert_close(belief.mean, right.mean[0, -1], atol=1e-5)


GAPS = pd.to_timedelta([0.5, 2.0, 0.25], unit="s")
DURATIONS = [GAPS, pd.Series(GAPS), GAPS.to_numpy("timedelta64[ms]"), list(GAPS), list(GAPS.to_pytimedelta())]
DURATIONS += [pd.Series(GAPS).astype("duration[us][pyarrow]"), list(GAPS.to_numpy())]


@pytest.mark.parametrize("dt", DURATIONS)
def test_durations_are_seconds(dt):
    kf = ti.KF(plane(process_noise=lambda dt: np.eye(2) * dt[..., None], dt=timedelta(milliseconds=500)))
    right = kf(ROWS[None], dt=[0.5, 2.0, 0.25])
    assert_same(kf(ROWS[None], dt=dt), right)
    for at in (ti.Step(1, dt=dt[0]), ti.Step(1)):
        assert_close(kf.step(kf.init(), ROWS[0], at).cov, right.cov[0, 0])


def test_dates_and_complex_numbers_are_not_taken_for_real_numbers():
    with pytest.raises(ti.InputError, match=r"dt must be numbers.*these are dates"):
        ti.KF(plane())(ROWS[None], dt=pd.date_range("2024-01-01", periods=3))
    with pytest.raises(ti.InputError, match="must be real"):
        plane(f=1j * np.eye(2))


def test_numpy_scalars_serve_as_settings():
    system = plane(dt=np.float32(0.5), angles=np.array([1]))
    assert ti.UKF(system, np.float32(2))(ROWS[None]).finite.all()
    assert ti.PF(system, np.int64(50), ess_threshold=np.float32(0.5))(ROWS[None]).finite.all()


INVERSES = {
    "InverseKF": lambda: ti.InverseKF(plane(f=lambda x, u, dt: x + u * dt, input_dim=1)),
    "InversePF": lambda: ti.InversePF(plane(f=lambda x, u, dt: x + u * dt, input_dim=1)),
    "InverseGRU": lambda: ti.InverseGRU(2, 2, 1),
    "DifferentiableInverseEnKF": lambda: ti.DifferentiableInverseEnKF(2, 2, 1),
}


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"x": [1.0]}, "Expected 2 components in x"),
        ({"a": [1.0, 2.0, 3.0]}, "Expected 2 observed components in a"),
        ({"x": [1.0, np.nan]}, r"x must be finite.*x\[1\]"),
        ({"a": [np.inf, 0.0]}, r"a must not be infinite"),
        ({"a": ["left", "right"]}, "a must be numbers"),
        ({"u": [1.0, 2.0]}, "Expected 1 components in u"),
        ({"u": [np.nan]}, "u must be finite"),
        ({"u": [[1.0], [2.0]]}, "u must be one for all or one for each"),
        ({"dt": -3.0}, "dt must not be negative"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"dt": [1.0, 2.0]}, "dt must be one for all or one for each"),
    ],
)
@pytest.mark.parametrize("name", INVERSES)
def test_an_online_step_names_bad_input(name, wrong, message):
    module, given = INVERSES[name](), {"x": [0.0, 0.0], "a": [0.0, np.nan], "u": [1.0], "dt": 1.0} | wrong
    with pytest.raises(ti.InputError, match=message):
        module.step(module.init(), given["x"], given["a"], ti.Step(1, dt=given["dt"], u=given["u"]))


def test_a_users_own_step_gets_converted_data_also_by_keyword():
    class Doubling(ti.KF):
        def step(self, belief, reading, at):
            return super().step(belief, reading.mul(2), at)

    module = Doubling(random_walk())
    assert_close(module.step(module.init(), reading=1.5, at=ti.Step(1)).mean, 2.0)
    with pytest.raises(ti.InputError, match="no known inputs"):
        module.step(module.init(), 1.5, ti.Step(1, u=[1.0]))


def test_an_estimate_as_numpy():
    out = ti.KF(plane(sensor_noise=torch.nn.Parameter(torch.tensor(1.0))))(ROWS[None])
    arrays = out.numpy()
    np.testing.assert_allclose(arrays.mean[0, 0], [2 / 3, 0])
    np.testing.assert_allclose(arrays.std[0, 0], [(2 / 3) ** 0.5] * 2)
    assert arrays.finite.all()
    assert arrays.ess is None
    assert ti.KF(plane())(ROWS[None], keep_cov=False).numpy().std is None


def test_runs_from_arrays_of_different_lengths():
    x = [np.ones((3, 2)), pd.DataFrame(np.zeros((2, 2)))]
    data = ti.Trajectories(x=x, a=[ROWS, np.ma.masked_equal(FILLED[:2], -9999)], dt=[GAPS, [1.0, 3.0]])
    assert data.lengths.tolist() == [3, 2]
    assert data.dt[data.active].tolist() == [0.5, 2.0, 0.25, 1.0, 3.0]
    inverse = ti.InverseKF(plane(process_noise=lambda dt: np.eye(2) * dt[..., None]))
    alone = inverse([x[1]], ROWS[None, :2], dt=[1.0, 3.0])
    assert_close(inverse(data.x, data.a, **data.context).mean[1, :2], alone.mean[0])


def test_runs_from_measurements_alone_keep_their_precision():
    assert ti.Trajectories(y=ROWS[None]).y.dtype == torch.float64
    data = ti.Trajectories(y=ROWS[None].astype(np.float32), dt=0.1)
    assert (data.x.shape, data.a.shape, data.y.dtype, data.lengths) == ((1, 3, 0), (1, 3, 0), torch.float32, None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": ROWS, "a": ROWS}, r"For a single run pass \[x\]"),
        ({"x": [ROWS], "a": [ROWS[:2]]}, "a and x must have the same runs and rows"),
        ({"y": [ROWS], "dt": [1.0, 2.0]}, "dt must be a number"),
        ({"y": [ROWS], "lengths": [4]}, "lengths must be"),
        ({"a": [ROWS]}, "Runs need x and a"),
    ],
)
def test_arrays_that_are_no_runs_are_refused(given, message):
    with pytest.raises(ti.InputError, match=message):
        ti.Trajectories(**given)


def test_a_data_loader_gives_batches_of_runs():
    system = ti.systems.Growth()
    long, short = (ti.simulate(system, ti.EKF(system), 3, steps, seed=steps) for steps in (5, 2))
    first, mixed, last = DataLoader(ConcatDataset([long, short]), batch_size=2)
    assert torch.equal(first.xhat, long.xhat[:2])
    assert mixed.lengths.tolist() == [5, 2]
    assert torch.equal(mixed.a[mixed.active], torch.cat([long.a[2], short.a[0]]))
    assert torch.equal(last.y, short.y[1:])
    assert sum(map(len, DataLoader(long, batch_size=2, shuffle=True))) == 3


def test_a_repr_shows_the_settings_on_one_screen():
    system = ti.systems.Growth(forcing=4.0)
    inverse = ti.InversePF(system, ti.EnKF(system, 25), particles=70)
    inverse.ess_threshold = 0.5
    for part in ("InversePF(", "assumed=EnKF(members=25)", "particles=70", "Multinomial()", "ess_threshold=0.5"):
        assert part in repr(inverse)
    assert "forcing=4" in repr(system)
    data = ti.simulate(system, ti.EKF(system), 4, 10, seed=0)
    assert repr(data) == "Trajectories(x=(4, 10, 1), a=(4, 10, 1), xhat=(4, 10, 1), y=(4, 10, 1), dtype=float32)"
    assert repr(ti.EKF(system)(data.y)).startswith("Estimate(mean=(4, 10, 1), cov=(4, 10, 1, 1), log_likelihood=(4,)")


@pytest.mark.parametrize("given", [[1j, None], np.array([1j, np.nan]), torch.tensor([1j, complex(2, np.nan)])])
def test_a_complex_number_is_missing_as_a_whole(given):
    parts = torch.view_as_real(as_tensor("y", given, complex_too=True))
    assert parts.isnan().tolist() == [[False, False], [True, True]]
