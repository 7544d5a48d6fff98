"""NaN in u, where the model can do without it."""

import math

import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded

NAN = math.nan
# A push, and the variances of two sensors.
U = double([[[0.5, 1.0, 2.0], [0.1, NAN, 3.0], [-1.0, NAN, NAN], [0.0, 4.0, NAN]]])
Y = double([[[1.0, 2.0], [NAN, 0.5], [NAN, NAN], [-1.0, NAN]]])
PUSH = double([[1.0], [0.0], [0.0]])


def variances(u, size):
    return size * torch.diag_embed(u[..., 1:])


def logged(**overrides):
    usual = {"f": lambda x, u: x + u @ PUSH, "h": [[1.0], [1.0]], "sensor_noise": variances, "constants": {"size": 1.0}}
    return random_walk(input_dim=3, **usual | overrides)


def test_the_kalman_filter_matches_the_information_form():
    mean, variance, means = 0.0, 1.0, []
    for (push, *noises), y in zip(U[0].tolist(), Y[0].tolist(), strict=True):
        seen = [(mean + push, variance + 1), *(pair for pair in zip(y, noises, strict=True) if pair[0] == pair[0])]
        variance = 1 / sum(1 / noise for _, noise in seen)
        means.append(mean := variance * sum(value / noise for value, noise in seen))
    tracker = ti.KF(logged())
    assert_close(tracker(Y, u=U).mean.flatten(), means)
    belief = tracker.init()
    for row, expected in enumerate(means):
        belief = tracker.step(belief, Y[0, row], ti.Step(row + 1, u=U[0, row], last_u=U[0, max(row - 1, 0)]))
        assert_close(belief.mean, expected)


@pytest.mark.parametrize("make", [ti.UKF, ti.EnKF, ti.PF])
def test_any_number_there_gives_the_same_and_gradients_are_finite(make):
    size = nn.Parameter(double(1.0))
    tracker, u = make(logged(constants={"size": size})), U.expand(2, -1, -1).clone().requires_grad_()
    context = {"lengths": torch.tensor([4, 2]), "dt": 1.0}
    outs = [tracker(Y.expand(2, -1, -1), u=given, generator=seeded(), **context) for given in (u, u.nan_to_num(7.0))]
    assert_same(*outs)
    for found, expected in zip(
        *(torch.autograd.grad(out.log_likelihood.sum(), [size, u]) for out in outs), strict=True
    ):
        assert_close(found, expected)


@pytest.mark.parametrize("make", [ti.InverseKF, ti.InversePF])
def test_the_actions_variance_can_be_missing_but_not_the_attackers_sensors(make):
    system, x = logged(sensor_noise=1.0, g=[[1.0], [1.0]], action_noise=variances), double([[[1], [2], [3], [4]]])
    assert_same(*(make(system)(x, Y, u=u, generator=seeded()) for u in (U, U.nan_to_num(7.0))))
    assert ti.KF(system)(Y.nan_to_num(), u=U).finite.all()
    with pytest.raises(ti.InputError, match=r"see u\[0, 1, 1\]"):
        make(logged(g=[[1.0], [1.0]]))(x, Y, u=U)


@pytest.mark.parametrize(
    ("overrides", "place"),
    [
        ({"sensor_noise": lambda u: torch.diag_embed(u[..., 1:].flip(-1))}, "0, 1, 1"),
        ({"h": lambda x, u: x + u[..., 2:].expand(*x.shape[:-1], 2)}, "0, 3, 2"),
        ({"f": lambda x, u: torch.where(u[..., 2:] > 0, x, -x)}, "0, 2, 2"),
        ({"f": lambda x, u, k: x + u[..., 1:2] * (k == 2)}, "0, 2, 1"),
        ({"f": lambda x, u: torch.where(x.abs() > 50, u[..., 1:2], x)}, "0, 1, 1"),
        ({"f": lambda x, last_u: x + last_u[..., 1:2]}, "0, 1, 1"),
        ({"f": lambda x, u, w: x + w * u[..., 1:2]}, "0, 1, 1"),
        ({"process_noise": lambda u: u[..., 2:, None]}, "0, 2, 2"),
    ],
)
def test_a_missing_input_that_is_used_is_refused(overrides, place):
    with pytest.raises(ti.InputError, match=rf"u must be finite wherever.*see u\[{place}\]"):
        ti.EKF(logged(**overrides))(Y, u=U)


def test_a_prior_that_reads_the_input_sees_what_is_missing():
    u, y = double([[[5.0], [NAN]], [[NAN], [NAN]]]), torch.full((2, 2, 1), NAN)
    system, otherwise = random_walk(input_dim=1), ti.Gaussian([-3.0], 1.0)
    out = ti.KF(system, prior=ti.RunPrior(["u0"], 1.0, otherwise=otherwise))(y, u=u)
    assert_close(out.mean[:, -1, 0], [5.0, -3.0])
    with pytest.raises(ti.InputError, match="missing value in the first row"):
        ti.KF(system, prior=ti.RunPrior(["u0"], 1.0))(y, u=u)


def test_whatever_reads_the_input_itself_refuses_it():
    class Own(ti.KF):
        pass

    system = logged()
    for attempt in (
        lambda: Own(system)(Y, u=U),
        lambda: ti.RKHSEKF(system)(Y, u=U),
        lambda: ti.DifferentiablePF(system=system).double()(Y, u=U),
        lambda: ti.simulate(system, ti.KF(system), 1, 4, u=U),
        lambda: ti.KF(system)(Y, u=U.nan_to_num(math.inf)),
    ):
        with pytest.raises(ti.InputError, match="u must be finite"):
            attempt()
