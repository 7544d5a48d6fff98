"""Long gaps, gaps of zero, and models that do not know about either."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded

pytestmark = pytest.mark.filterwarnings("error::torchinv.AccuracyWarning")

SPRING = np.array([[0.0, 1.0], [-4.0, -0.3]])
DT = np.array([[0.1, 8.0, 0.1, 0.0, 0.3], [0.1, 0.1, 0.1, 2.5, 0.1]])


def spring(**overrides):
    parts = {"f": SPRING, "h": [[1.0, 0.0]], "g": [[0.0, 1.0]], "process_noise": [0.0, 0.5], "substeps": 2}
    return random_walk(**(parts | {"prior": ti.Gaussian([2.0, 0.0], 0.1)} | overrides))


def discretised():
    """The same spring by Van Loan's matrix exponential."""

    def blocks(dt):
        joint = np.block([[-SPRING, np.diag([0.0, 0.5])], [np.zeros((2, 2)), SPRING.T]])
        both = double(expm(joint * dt.numpy(force=True)[..., None]))
        return both[..., 2:, 2:].mT, both[..., 2:, 2:].mT @ both[..., :2, 2:]

    table = {value: blocks(double([value])) for value in {*DT.flat, 1.0}}

    def chosen(dt, index):
        return sum((dt[..., None] == value) * parts[index] for value, parts in table.items())

    f, noise = lambda x, dt: (chosen(dt, 0) @ x[..., None])[..., 0], partial(chosen, index=1)
    return spring(f=f, process_noise=lambda dt: noise(dt), substeps=None)


@pytest.mark.parametrize("own_dt", [0.1, None])
@pytest.mark.parametrize("make", [ti.KF, ti.UKF, ti.InverseKF])
def test_a_long_gap_in_continuous_time_is_integrated_exactly(make, own_dt):
    data = [torch.randn(2, 5, size, dtype=torch.float64) for size in ((2, 1) if make is ti.InverseKF else (1,))]
    assert_same(make(spring(dt=own_dt))(*data, dt=DT), make(discretised())(*data, dt=DT), atol=2e-3)


@pytest.mark.parametrize("own_dt", [0.1, None])
def test_samples_cross_a_long_gap_too(own_dt):
    y = torch.full((2, 5, 1), torch.nan)
    out, right = ti.PF(spring(dt=own_dt), 3000)(y, dt=DT), ti.KF(discretised())(y, dt=DT)
    assert_close((out.mean - right.mean) / right.std, 0.0, atol=0.08)
    assert_close(out.std / right.std, 1.0, atol=0.06)


@pytest.mark.parametrize("own_dt", [0.1, None])
def test_a_forced_pendulum_crosses_a_gap_from_where_its_drift_is_flat(own_dt):
    def swing(x, t):
        return torch.cat([x[..., 1:], 0.5 * t.cos() - 9.8 * x[..., :1].sin()], -1)

    system = spring(f=swing, prior=ti.Gaussian([math.pi / 2, 0.0], 1e-6), dt=own_dt)
    out = ti.EKF(system)(torch.full((2, 1, 1), torch.nan), dt=[[5.0], [0.1]])
    for run, end in enumerate((5.0, 0.1)):
        right = solve_ivp(lambda t, x: swing(double(x), double([t])), (0, end), [math.pi / 2, 0.0], rtol=1e-9)
        assert_close(out.mean[run, 0], right.y[:, -1], atol=0.03)


def test_a_gap_in_the_wrong_unit_is_refused():
    with pytest.raises(ti.InputError, match=r"A gap of 1e\+08.*model's unit"):
        ti.KF(spring(dt=0.1))(torch.zeros(1, 1, 1), dt=1e8)


MOVING = {
    "matrix": {"f": [[0.5]]},
    "divides by dt": {"f": lambda x, dt: 0.5 * x / dt},
    "noise with a mean": {"process_noise": ti.Gaussian(3.0, 1.0)},
    "non-additive": {"f": lambda x, w: 0.5 * x + w},
}


@pytest.mark.parametrize("model", MOVING)
@pytest.mark.parametrize("make", [ti.EKF, ti.UKF, partial(ti.PF, particles=20_000), partial(ti.EnKF, members=20_000)])
def test_two_rows_at_one_time_are_two_sensors(make, model):
    y = double([[[1.0], [3.0]], [[1.0], [3.0]]])
    module = make(random_walk(**MOVING[model]))
    out = module(y, dt=[[1.0, 0.0], [1.0, 1.0]], generator=seeded())
    both = ti.EKF(random_walk(**MOVING[model], h=[[1.0], [1.0]]))(y[:1].mT)
    apart, atol = ti.EKF(module.system)(y[1:]), 1e-9 if make in (ti.EKF, ti.UKF) else 0.04
    assert_close(out.mean[:, 1], torch.cat([both.mean[:, 0], apart.mean[:, 1]]), atol)
    assert_close(out.cov[:, 1], torch.cat([both.cov[:, 0], apart.cov[:, 1]]), atol)
    belief = module.step(module.step(module.init(), y[0, 0], ti.Step(1)), y[0, 1], ti.Step(2, dt=0))
    assert_close(module.estimate(belief).mean, both.mean[0, 0], atol)


def test_a_learned_filter_takes_a_gap_of_zero():
    data = ti.Trajectories(x=np.random.default_rng(0).normal(size=(2, 5, 1)), a=DT[..., None], dt=DT)
    assert ti.InverseGRU(1, 1).double().fit_scaling(data)(data.x, data.a, dt=DT).finite.all()


@pytest.mark.parametrize(
    ("overrides", "dt", "warns"),
    [
        ({}, [1, 1, 10, 1], True),
        ({}, [0.1, 0.1, 0.2, 0.1], True),
        ({"dt": 0.1}, [0.5] * 4, True),
        ({}, [7, 0.1, 0.11, 0.09], False),
        ({}, [1, 1, 0, 1], False),
        ({"process_noise": lambda dt: dt[..., None]}, [1, 1, 10, 1], False),
    ],
)
@pytest.mark.parametrize("make", [ti.KF, ti.EnKF, ti.InverseKF])
def test_a_model_that_ignores_dt_says_so_once_when_there_are_gaps(make, overrides, dt, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make(random_walk(**overrides))(*[torch.zeros(1, 4, 1)] * (1 + (make is ti.InverseKF)), dt=dt)
    assert ["every gap as one" in str(warning.message) for warning in caught] == [True] * warns


def test_online_steps_and_learned_filters_point_out_gaps_too():
    kf, zeros = ti.KF(random_walk()), torch.zeros(1, 4, 1)
    with pytest.warns(ti.AccuracyWarning, match="every gap as one"):
        kf.step(kf.init(), 0.0, ti.Step(1, dt=10.0))
    gru = ti.InverseGRU(1, 1).fit_scaling(ti.Trajectories(x=torch.randn(2, 4, 1), a=torch.randn(2, 4, 1), dt=0.1))
    gru(zeros, zeros, dt=0.1)
    with pytest.warns(ti.AccuracyWarning, match="every gap as one"):
        gru(zeros, zeros, dt=[0.1, 0.1, 1.0, 0.1])


@pytest.mark.parametrize("dt", [None, 1.0])
@pytest.mark.parametrize("own_dt", [None, 1.0])
@pytest.mark.parametrize(("make", "atol"), [(ti.KF, 1e-3), (partial(ti.EnKF, members=5000), 0.02)])
def test_too_few_substeps_for_the_drift_are_made_more(make, atol, own_dt, dt):
    stationary = random_walk(f=[[-2.0]], substeps=1, dt=own_dt, prior=ti.Gaussian([0.0], 0.25))
    assert_close(make(stationary)(torch.full((1, 3, 1), torch.nan), dt=dt).std, 0.5, atol)


def test_one_substep_draws_the_noise_of_constant_velocity_exactly():
    system = spring(f=[[0.0, 1.0], [0.0, 0.0]], process_noise=[0.0, 1.0], substeps=1, initial=[0.0, 0.0])
    x = ti.simulate(system, ti.KF(system), 50_000, 1, seed=0).x[:, 0]
    assert_close(x.T.cov(), [[1 / 3, 1 / 2], [1 / 2, 1]], atol=0.015)


def test_a_drift_in_numpy_still_serves_a_sampling_filter():
    def decay(x):
        return torch.from_numpy(-x.detach().numpy())

    system = random_walk(f=decay, substeps=8, prior=ti.Gaussian([0.0], 1e14))
    assert_close(ti.EnKF(system, 2000)([[[3.0]]], dt=0.5).mean, 3.0, atol=0.1)
    with pytest.raises(ti.InputError, match="uses NumPy"):
        ti.EKF(system)
