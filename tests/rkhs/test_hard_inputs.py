"""Wide priors in float32, uneven steps, wrapping points and a function that hides its slope."""

import math

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.metrics import rmse


def velocity(variance):
    noises = {"process_noise": [0.05, 0.1], "sensor_noise": 0.01, "action_noise": 1.0}
    start = {"prior": ti.Gaussian([0.0, 0.0], variance), "initial": ti.Gaussian([0.0, 0.0], 1.0)}
    return ti.System([[1.0, 1.0], [0.0, 1.0]], [[1.0, 0.0]], [[1.0, 0.0]], **noises, **start)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1e6, 1e12, math.inf])
@pytest.mark.parametrize("make", [ti.RKHSEKF, ti.RKHSUKF])
@torch.no_grad()
def test_a_wide_prior_in_float32_is_as_good_as_a_modest_one(make, variance):
    data = ti.simulate(velocity(1.0), ti.KF(velocity(1.0)), 8, 40, seed=0)
    exact = ti.KF(velocity(variance).double())(data.y.double())
    out = make(velocity(variance), known=["f", "h", "Q", "R"])(data.y)
    assert_close(out.mean[:, 1:], exact.mean[:, 1:], atol=1e-2)
    assert_close(out.cov[:, 1:], exact.cov[:, 1:], atol=1e-3)
    for known in (["f", "h", "R"], ["h", "R"]):
        wide, modest = (make(velocity(each), known=known)(data.y) for each in (variance, 1e3))
        assert wide.mean.dtype == wide.cov.dtype == wide.prediction.dtype == torch.float32
        errors = [rmse(each.prediction[:, 20:], data.y[:, 20:]) for each in (wide, modest)]
        assert_close(*errors, rtol=0.1)


@pytest.mark.parametrize("make", [ti.RKHSUKF, ti.InverseRKHSUKF])
def test_a_learned_transition_says_that_it_ignores_dt(make):
    system = random_walk(f=lambda x, dt: x * (-dt).exp())
    given = [torch.ones(1, 3, 1)] * (1 if make is ti.RKHSUKF else 2)
    with pytest.warns(ti.AccuracyWarning, match="every gap as one ordinary step"):
        make(system)(*given, dt=[1.0, 5.0, 1.0], generator=seeded())


def test_points_that_wrap_in_h_are_reported():
    system = ti.systems.FMDemodulator()
    with pytest.warns(ti.AccuracyWarning, match="wrap around"):
        ti.RKHSUKF(system)(torch.ones(1, 2, 2))


def test_a_known_h_that_hides_its_slope_is_refused():
    with pytest.raises(ti.InputError, match="RKHS-EKF"):
        ti.RKHSEKF(random_walk(h=lambda x: x.detach().sin()))
