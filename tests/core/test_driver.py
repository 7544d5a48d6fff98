import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, random_walk

Y = torch.zeros(2, 5, 1)


def with_entry(value):
    changed = Y.clone()
    changed[1, 3, 0] = value
    return changed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"a": torch.zeros(2, 5, 3)}, r"a must have shape \(runs, steps, 1\), got \(2, 5, 3\)"),
        ({"x": torch.zeros(5, 1)}, r"pass x\[None\]"),
        ({"x": torch.zeros(2, 0, 1)}, "x must have shape"),
        ({"a": torch.zeros(2, 4, 1)}, r"a has \(runs, steps\) = \(2, 4\), expected \(2, 5\)"),
        ({"x": with_entry(torch.nan)}, r"x must be finite.*x\[1, 3, 0\]"),
        ({"a": with_entry(torch.inf)}, r"a must not be infinite.*a\[1, 3, 0\]"),
        ({"u": Y}, "no known inputs"),
        ({"dt": -1.0}, "dt must not be negative"),
        ({"dt": torch.ones(2)}, "dt must be a number, or have shape"),
        ({"lengths": [5, 6]}, "lengths must be 2 whole numbers from 1 to 5"),
        ({"truncate": 0}, "truncate must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ti.InputError, match=message):
        ti.InverseKF(random_walk())(**({"x": Y, "a": Y} | arguments))


def test_a_missing_input_is_named():
    with pytest.raises(ti.InputError, match="pass u with shape"):
        ti.KF(random_walk(f=lambda x, u: x + u, input_dim=1))(Y)


def test_online_step_refuses_a_wrong_size():
    kf = ti.KF(ti.systems.Linear3())
    with pytest.raises(ti.InputError, match="Expected 2 observed components"):
        kf.step(kf.init(), torch.zeros(1), ti.Step(1))


@pytest.mark.parametrize("make", [ti.EKF, ti.PF, ti.EnKF])
def test_a_diverged_run_is_reported_and_spares_its_batch(make):
    system = random_walk(f=lambda x, u: x * u.sqrt(), input_dim=1)
    u = torch.ones(2, 5, 1)
    u[1, 2] = -1
    with pytest.warns(ti.DivergenceWarning, match="1 of 2 runs: run 1 at step 3"):
        out = make(system)(Y, u=u)
    assert out.finite.tolist() == [[True] * 5, [True, True, False, False, False]]


def test_truncation_cuts_gradients_and_keeps_values():
    kf, y = ti.KF(random_walk()), torch.randn(1, 6, 1, dtype=torch.float64, requires_grad=True)
    out = kf(y, truncate=4)
    assert_close(out.mean, kf(y).mean)
    assert_close(out.log_likelihood, kf(y).log_likelihood)
    (reach,) = torch.autograd.grad(out.mean[0, -1, 0], y, retain_graph=True)
    assert reach.flatten().ne(0).tolist() == [False] * 4 + [True] * 2
    (early,) = torch.autograd.grad(out.log_likelihood.sum(), y)
    assert_close(early[:, :4], torch.autograd.grad(kf(y[:, :4]).log_likelihood.sum(), y)[0][:, :4])


def test_constants_stay_exact_through_a_change_of_precision():
    assert ti.Gaussian(0.1, 1.0).double().float().double().mean.item() == 0.1
    changed = ti.Gaussian(0.1, 1.0)
    changed.mean.fill_(0.5)
    assert changed.double().mean.item() == 0.5
    parameter = nn.Parameter(torch.tensor(2.0))
    assert list(ti.Gaussian(0.0, parameter).double().parameters()) == [parameter]
