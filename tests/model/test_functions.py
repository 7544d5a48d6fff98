"""A user's functions, written in the ways in which people do."""

import numpy as np
import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, assert_same, random_walk

pytestmark = pytest.mark.filterwarnings("error")

F = np.array([[0.9, 0.3], [-0.2, 0.8]])
DOUBLE, SINGLE = torch.tensor(F), torch.tensor(F).float()
Y = np.random.default_rng(0).normal(size=(2, 6, 2))


def plane(variance=1.0, **overrides):
    parts = {"f": F, "h": F, "g": F, "process_noise": 0.1, "sensor_noise": 1.0, "action_noise": 1.0}
    return ti.System(**(parts | overrides), prior=ti.Gaussian([0.0, 0.0], variance))


def layer():
    linear = nn.Linear(2, 2, bias=False)
    linear.weight.data = SINGLE.clone()
    return linear


def written_into(x):
    out = torch.zeros_like(x)
    out[..., 0], out[..., 1] = x @ DOUBLE[0], x @ DOUBLE[1]
    return out


MIXED = {
    "float64": lambda: lambda x: x @ DOUBLE.T,
    "float32": lambda: lambda x: torch.einsum("ij,...j->...i", SINGLE, x),
    "NumPy": lambda: lambda x: x @ F.T,
    "NumPy first": lambda: lambda x: (F @ x[..., None])[..., 0],
    "in place": lambda: written_into,
    "module": layer,
}


@pytest.mark.parametrize("variance", [1.0, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MIXED)
def test_a_function_may_hold_numbers_of_any_kind(name, dtype, variance):
    system = plane(variance, f=MIXED[name](), h=MIXED[name]()).to(dtype)
    for make in (ti.EKF, ti.UKF):
        assert_same(make(system)(Y), ti.KF(plane(variance).double())(Y), atol=1e-4)


def test_a_function_that_only_takes_float32_works_with_a_wide_prior():
    def strict(x):
        assert x.dtype == torch.float32
        return x @ SINGLE.T

    assert_same(ti.EKF(plane(1e8, f=strict))(Y), ti.KF(plane(1e8).double())(Y), atol=1e-4)


def test_a_noise_function_may_return_an_array():
    assert_same(ti.KF(plane(process_noise=lambda dt: 0.1 * np.eye(2)))(Y), ti.KF(plane())(Y), atol=1e-6)


def test_a_noise_function_that_is_no_covariance_is_refused():
    with pytest.raises(ti.InputError, match="not semi-definite"):
        ti.KF(plane(sensor_noise=lambda k: np.eye(2) + k * np.array([[0, 0.3], [0.3, 0]])))(Y)


CUT = [lambda x: x.detach() @ SINGLE.T, torch.no_grad()(lambda x: x @ SINGLE.T), lambda x: x.data * 0.5]


@pytest.mark.parametrize("function", CUT)
@pytest.mark.parametrize(
    ("make", "role"),
    [
        (ti.KF, "f"),
        (ti.SOEKF, "h"),
        (ti.OneStepEKF, "f"),
        (ti.GSEKF, "h"),
        (ti.InversePF, "f"),
        (ti.InverseEKF, "g"),
        (ti.InverseOneStepEKF, "g"),
        (lambda system: ti.InverseEKF(system, ti.UKF(system)), "f"),
    ],
)
def test_a_function_without_slopes_is_refused_where_they_are_needed(make, role, function):
    with pytest.raises(ti.InputError, match=f"takes the slope of {role} from autodiff"):
        make(plane(**{role: function}))


def test_filters_that_need_no_slopes_take_such_a_function():
    assert_same(ti.UKF(plane(f=CUT[0]))(Y), ti.KF(plane())(Y), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"substeps": 2}])
def test_a_function_that_detaches_a_part_is_pointed_out(options):
    with pytest.warns(ti.AccuracyWarning, match="output 1 in component 0"):
        ti.EKF(plane(f=lambda x: x + 0.01 * x.detach().flip(-1), **options))


@pytest.mark.parametrize(
    "function", [torch.round, torch.sign, torch.relu, lambda x: (300 * x).sin(), lambda x: 0 * x + 1]
)
def test_steps_kinks_and_ripples_are_not_taken_for_detaching(function):
    assert ti.EKF(plane(h=function))(Y).finite.all()


def test_a_network_inside_a_function_is_pointed_out():
    network = layer()
    with pytest.warns(UserWarning, match="h uses 1 parameter tensors that the system does not hold"):
        plane(h=lambda x: network(x))
    with pytest.warns(UserWarning, match="The noise on f uses 1"):
        plane(process_noise=lambda dt: network.weight @ network.weight.T)
    assert list(plane(h=network).parameters()) == [network.weight]
    network.requires_grad_(False)
    plane(h=lambda x: network(x))


def wrapped(angle):
    return torch.atan2(angle.sin(), angle.cos())


@pytest.mark.parametrize("make", [ti.UKF, ti.CKF, ti.QKF])
def test_sigma_points_follow_a_linear_function_through_the_turns_that_it_wraps_away(make):
    def turn(x):
        return torch.cat([wrapped(x[..., :1] + x[..., 1:]), x[..., 1:]], -1)

    rest = {"angles": [0], "sensor_angles": [0], "prior": ti.Gaussian([3.0, 0.0], [10.0, 9.0]), "g": [[0.0, 1.0]]}
    right = ti.KF(random_walk(f=[[1.0, 1.0], [0.0, 1.0]], h=[[1.0, 0.0]], **rest))(Y[..., :1])
    assert_same(make(random_walk(f=turn, h=lambda x: wrapped(x[..., :1]), **rest))(Y[..., :1]), right)


@pytest.mark.parametrize("make", [ti.UKF, ti.CKF, ti.InverseUKF])
def test_sigma_points_that_wrap_in_a_periodic_function_are_pointed_out(make):
    def compass(variance):
        h, prior = lambda x: torch.cat([x.cos(), x.sin()], -1), ti.Gaussian([0.0], variance)
        module = make(random_walk(h=h, g=h, angles=[0], process_noise=0.01, sensor_noise=0.01, prior=prior))
        y = [[[np.cos(0.3), np.sin(0.3)]] * 5]
        return module([[[0.3]] * 5], y) if make is ti.InverseUKF else module(y)

    assert_close(compass(0.2).mean[0, -1], 0.3, atol=0.02)
    with pytest.warns(ti.AccuracyWarning, match="wrap around the circle"):
        compass(20.0)
