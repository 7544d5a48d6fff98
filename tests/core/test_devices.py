"""What can be known without a GPU: when the host would wait for one, and that the paths it takes are right."""

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torchinv as ti
from helpers import assert_close, assert_same, seeded
from test_contract import MIXTURE, Case
from torchinv.core import shortcuts
from torchinv.core.tensors import leaves, with_leaves
from torchinv.resampling import Soft, Systematic

# For each filter, how often a step of a whole sequence waits: a Kalman-type one asks once if its rounding is in doubt.
WAITS = {
    "EKF": (ti.EKF, 1),
    "UKF": (ti.UKF, 1),
    "InverseEKF": (ti.InverseEKF, 1),
    "InverseUKF": (ti.InverseUKF, 1),
    "InversePF": (lambda system: ti.InversePF(system, particles=8), 1),
    "PF": (lambda system: ti.PF(system, 8, resampler=Soft(scheme=Systematic()), ess_threshold=0.5), 0),
    "EnKF": (lambda system: ti.EnKF(system, 8), 0),
    "InverseEnKF": (lambda system: ti.InverseEnKF(system, members=8), 0),
    "DifferentiableInversePF": (lambda _: ti.DifferentiableInversePF(2, 1, particles=8, proposal=MIXTURE), 0),
    "DifferentiableInverseEnKF": (lambda _: ti.DifferentiableInverseEnKF(2, 1, members=8), 0),
    "InverseGRU": (lambda _: ti.InverseGRU(2, 1), 0),
}
READS = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy", "nonzero", "equal", "allclose"}


class Waits(TorchFunctionMode):
    """Counts the calls that bring values to the host, or whose result's shape depends on them."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        is_index = name in ("__getitem__", "__setitem__", "index_put")
        index = (args[1] if isinstance(args[1], tuple) else [args[1]]) if is_index else []
        self.count += name in READS or any(getattr(part, "dtype", None) == torch.bool for part in index)
        return function(*args, **(kwargs or {}))


def leave_the_host(monkeypatch):
    monkeypatch.setattr(shortcuts, "_is_on_host", lambda tensor: False)


def waits_in_a_step(module, checked):
    """A step of a whole sequence is `checked` already."""
    data = [torch.full((3, dim), 0.1) for dim in module._data_dims().values()]
    belief = module.step(module.init(3), *data, ti.Step(1))
    with Waits() as waits:
        module.estimate(module.step(belief, *data, ti.Step(2, checked=checked)))
    return waits.count


@pytest.mark.parametrize("name", WAITS)
def test_how_often_a_step_waits_off_the_cpu(monkeypatch, name):
    make, expected = WAITS[name]
    module = make(ti.systems.VanDerPol())
    assert waits_in_a_step(module, checked=True) > expected
    leave_the_host(monkeypatch)
    assert waits_in_a_step(module, checked=True) == expected
    # A caller's own step checks each vector's values and resolution, and then the result's mean and likelihood.
    assert waits_in_a_step(module, checked=False) <= expected + 2 * len(module._data_dims()) + 2


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in WAITS])
def test_steps_on_the_meta_device(name):
    """It has no values to look at, and refuses tensors that were made on the CPU."""
    module = WAITS[name][0](ti.systems.VanDerPol(angles=[0])).to("meta").double().float()
    belief, data = module.init(3), [torch.empty(3, dim, device="meta") for dim in module._data_dims().values()]
    for k in (1, 2):
        belief = module.step(belief, *data, ti.Step(k, dt=0.1))
    mean = module.estimate(belief).mean
    assert (mean.shape, mean.device.type) == ((3, 2), "meta")


@pytest.mark.parametrize("name", ["KF", "InverseUKF", "PF-ot", "EnKF", "DifferentiableInversePF-ot"])
def test_the_answers_are_the_same_without_shortcuts(monkeypatch, name):
    case = Case(name)
    data = case.with_observations((1, 3, 0), torch.nan)
    expected = case.run(data)
    leave_the_host(monkeypatch)
    assert_same(case.run(data), expected)


def test_the_checks_and_the_safety_net_stay(monkeypatch):
    def tracker():
        prior = ti.Gaussian([0.0, 0.0], 1e8)
        return ti.EKF(ti.System([[1, 1], [0, 1]], [[1, 0]], process_noise=1e-4, sensor_noise=1e-2, prior=prior))

    y = torch.randn(2, 6, 1)
    exact = tracker().double()(y.double())
    leave_the_host(monkeypatch)
    module = tracker()
    assert_close(module(y).std.double() / exact.std, torch.ones_like(exact.std), 1e-4)
    with pytest.raises(ti.InputError, match="y "):
        module.step(module.init(), [torch.inf], ti.Step(1))
    with pytest.raises(ti.InputError, match="dt "):
        module.step(module.init(), [1.0], ti.Step(1, dt=-1.0))
    with pytest.warns(ti.AccuracyWarning, match="coarse"):
        module.step(module.init(), torch.tensor([1e8]), ti.Step(1))


def test_checks_see_through_vmap():
    flags = torch.tensor([[False, False], [False, True]])
    for rows, expected in ((flags, True), (flags[:1], False)):
        seen = []
        torch.vmap(lambda row, seen=seen: seen.append(shortcuts.anywhere(row)) or row)(rows)
        assert seen == [expected]


@pytest.mark.parametrize("move", [lambda module: module.to("mps"), lambda module: module.to(device="mps:0")])
def test_mps_is_refused(move):
    with pytest.raises(ti.InputError, match="MPS has no float64"):
        move(ti.EKF(ti.systems.VanDerPol()))


def test_fused_layers_run_in_training_mode_if_a_backward_pass_may_follow(monkeypatch):
    module, modes, forward = ti.InverseGRU(2, 1, guesses=1).eval(), [], nn.GRU.forward
    monkeypatch.setattr(nn.GRU, "forward", lambda layer, *given: modes.append(layer.training) or forward(layer, *given))
    x, a = torch.randn(2, 4, 2), torch.randn(2, 4, 1)
    module(x, a)
    (memory,) = module.guess.memories
    memory.outputs(torch.randn(2, 4, memory.lift.in_features))
    assert len(modes) >= 2
    assert all(modes)
    assert not any(part.training for part in module.modules())


def test_student_draws_come_from_their_generator_alone():
    noise, state = ti.StudentT(0.0, 1.0, 3.0), torch.get_rng_state()
    first, second = (noise.sample(torch.zeros(5, 2), ti.Step(1, generator=seeded())) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
@pytest.mark.parametrize("make", [ti.EKF, ti.SOEKF, ti.InverseEKF])
def test_a_plain_export_of_a_step_gives_real_numbers(make):
    noises = {"process_noise": 0.1, "sensor_noise": 0.2, "action_noise": 0.1, "prior": ti.Gaussian([0.0, 1.0], 1.0)}
    module = make(ti.System(lambda x, dt: x + dt * x.flip(-1).tanh(), torch.exp, torch.sigmoid, **noises).double())
    start = module.init()

    class Stepper(nn.Module):
        def __init__(self):
            super().__init__()
            self.filter = module

        def forward(self, belief, data):
            return leaves(self.filter.step(with_leaves(start, belief), *data, ti.Step(2)))

    belief, data = [leaf.clone() for leaf in leaves(start)], [torch.ones(2).double() for _ in module._data_dims()]
    program = torch.export.export(Stepper(), (belief, data))
    belief[0] += 0.3
    torch.testing.assert_close(program.module()(belief, data), Stepper()(belief, data))
    assert all(shortcuts.is_unwrapped(constant) for constant in program.constants.values())
