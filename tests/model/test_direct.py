"""Calling a system's f, h and g."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, random_walk
from joint_run import B, F, G, H, linear_system


@pytest.mark.parametrize("batch", [(), (0,), (4,), (3, 4)])
def test_numpy_of_any_batch_shape(batch):
    system, x = linear_system(), np.random.default_rng(0).normal(size=(*batch, 2))
    context = {"k": 3, "dt": 0.5, "u": [2.0], "last_u": 1.0, "t": 7.0}
    expected = x @ F.T + 0.75 * B + np.cos(3), x @ H.T + np.sin(7), x @ G.T + 0.1
    for function, value in zip((system.f, system.h, system.g), expected, strict=True):
        found = function(x, **context)
        assert isinstance(found, np.ndarray)
        np.testing.assert_allclose(found, value, atol=1e-12, strict=True)


def test_each_row_can_have_its_own_context():
    system, (x, u) = linear_system(), torch.randn(3, 4, 3).double().split(2, -1)
    k, dt = torch.tensor([5.0, 1.0, 5.0, 2.0]).double(), torch.rand(3, 4).double()
    expected = x @ torch.tensor(F).T + dt[..., None] * u * torch.tensor(B) + k.cos()[:, None]
    assert_close(system.f(x, k=k, dt=dt, u=u, last_u=0), expected)
    assert_close(system.h(x, k=k), x @ torch.tensor(H).T + k.sin()[:, None])


def test_it_is_the_function_that_a_simulation_follows():
    system = ti.systems.Growth(process_noise=0.0, sensor_noise=0.0, action_noise=0.0).double()
    data = ti.simulate(system, ti.EKF(ti.systems.Growth().double()), 2, 5, seed=0)
    assert_close(system.f(data.x[:, :-1], k=np.arange(1, 5)), data.x[:, 1:])
    assert_close(system.h(data.x), data.y)
    assert_close(system.g(data.xhat), data.a)


def test_precision_follows_the_data_and_gradients_flow():
    gain = nn.Parameter(torch.tensor(2.0))
    system = random_walk(f=lambda x, gain: gain * x, h=[[0.1]], constants={"gain": gain}).float()
    assert system.h(np.array([1.0])) == 0.1
    assert system.h([1]).dtype == system.h(torch.tensor([1])).dtype == torch.float32
    assert isinstance(system.f(np.ones(1)), np.ndarray)
    assert_close(torch.autograd.grad(system.f(torch.tensor([3.0])), gain)[0], 3.0)


def test_the_rarer_arguments():
    noise = ti.Gaussian(0.5, 1.0)
    system = random_walk(
        f=lambda x, w, command: x * w + command, g=lambda xhat, cov: xhat / cov[..., 0], process_noise=noise
    )
    assert_close(system.f([4.0], command=[1.0]), 3.0)
    assert_close(system.f([4.0], command=[1.0], w=[2.0]), 9.0)
    assert_close(system.g([[4.0], [6.0]], cov=[[2.0]]), [[2.0], [3.0]])
    assert_close(random_walk(f=lambda x: -2 * x, substeps=4).f([1.0]), -2.0)  # the drift


def test_complex_states():
    prior, real = ti.ComplexGaussian([0], 1.0), ti.Gaussian(0.0, 1.0)
    system = ti.ComplexSystem(
        [[1j]], lambda z: z * z, lambda z: z.abs(), process_noise=1, sensor_noise=1, action_noise=real, prior=prior
    )
    z = np.array([[3 + 4j]])
    for function, value in ((system.f, 1j * z), (system.h, z * z), (system.g, abs(z))):
        np.testing.assert_allclose(function(z), value, strict=True)


@pytest.mark.parametrize(
    ("x", "context", "message"),
    [
        ([0.0, 0.0], {}, "f asks for k, u, last_u"),
        ([0.0], {}, r"shape \(\.\.\., 2\)"),
        ([1j, 0], {}, "ComplexSystem"),
        ([0.0, 0.0], {"time": 1}, "not time"),
        ([0.0, 0.0], {"k": 0, "u": [1, 2], "last_u": 0}, "u must end in"),
        (np.zeros((3, 2)), {"k": [0, 1], "u": 0, "last_u": 0}, "do not broadcast"),
    ],
)
def test_mistakes_are_named(x, context, message):
    with pytest.raises(ti.InputError, match=message):
        linear_system().f(x, **context)


def test_a_subclass_keeps_its_own_use_of_the_names():
    class Own(ti.System):
        def __init__(self):
            super().__init__([[1.0]], self.h, process_noise=1.0, sensor_noise=1.0, prior=ti.Gaussian([0.0], 1.0))
            self.f, self.g = nn.Linear(1, 1), nn.Parameter(torch.tensor(9.8))

        def h(self, x):
            return 2 * x

    class Tracker(ti.EKF):
        def __init__(self, system):
            super().__init__(system)
            self.register_buffer("smooth", torch.tensor(0.5))
            self.add_module("forecast", nn.Identity())

    tracker = copy.deepcopy(Tracker(Own()))
    assert {"smooth", "system.g", "system.f.weight"} <= tracker.state_dict().keys()
    assert isinstance(tracker.system.f, nn.Linear)
    assert isinstance(tracker.forecast, nn.Identity)
    assert (tracker.system.g, tracker.smooth, tracker.system.h(1)) == (9.8, 0.5, 2)
    assert tracker(torch.zeros(1, 2, 1)).finite.all()


def test_a_column_of_step_lengths_gives_each_state_its_own():
    x, dt = torch.ones(3, 2), torch.tensor([[0.1], [0.2], [0.3]])
    torch.testing.assert_close(ti.systems.VanDerPol().f(x, dt=dt), torch.cat([1 + dt, 1 - dt], -1))


@pytest.mark.parametrize("name", ["h", "sensor_noise", "angles"])
def test_an_assignment_that_filters_would_ignore_warns(name):
    with pytest.warns(ti.AccuracyWarning, match=f"assigning {name}"):
        setattr(random_walk(), name, [0])
