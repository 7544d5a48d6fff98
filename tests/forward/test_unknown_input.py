import numpy as np
import pytest
import torch
from numpy.linalg import inv

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk
from torchinv.metrics import anees, rmse

F, B = np.array([[0.1, 0.5, 0.08], [0.6, 0.01, 0.04], [0.1, 0.7, 0.05]]), np.array([[0.0], [2], [1]])
H, D, R, EYE = np.array([[1.0, 1, 0], [0, 1, 1]]), np.array([[0.0], [1]]), 2 * np.eye(2), np.eye(3)
BOTH = pytest.mark.parametrize("feedthrough", [False, True])


def linear(feedthrough, runs=1, steps=60, **overrides):
    system = ti.systems.Linear3Input(feedthrough=feedthrough, **overrides).double()
    return system, ti.simulate(system, ti.UnknownInputKF(system), runs, steps, seed=0)


def kf_step(x, u, p, y):
    x, p = F @ x, F @ p[:3, :3] @ F.T + EYE
    s = inv(H @ p @ H.T + R)
    m, k = inv(B.T @ H.T @ s @ H @ B) @ B.T @ H.T @ s, p @ H.T @ s
    u = m @ (y - H @ x)
    x, p = x + B @ u, (EYE - B @ m @ H) @ p @ (EYE - B @ m @ H).T + B @ m @ R @ m.T @ B.T
    return x + k @ (y - H @ x), u, p - k @ (p @ H.T - B @ m @ R).T


def kf_step_with_feedthrough(x, u, p, y):
    x, p = F @ x + B @ u, np.hstack([F, B]) @ p @ np.hstack([F, B]).T + EYE
    s = H @ p @ H.T + R
    pu, k = inv(D.T @ inv(s) @ D), p @ H.T @ inv(s)
    u, cross = pu @ D.T @ inv(s) @ (y - H @ x), -k @ D @ pu
    return x + k @ (y - H @ x - D @ u), u, np.block([[p - k @ (s - D @ pu @ D.T) @ k.T, cross], [cross.T, pu]])


def ekf_step(x, u, p, y):
    x, p = F @ x + B @ u, F @ p[:3, :3] @ F.T + EYE
    k = p @ H.T @ inv(H @ p @ H.T + R)
    weighed = B.T @ H.T @ inv(R) @ (np.eye(2) - H @ k)
    pu, kept = inv(weighed @ H @ B), EYE - k @ H
    return x + k @ (y - H @ x), pu @ weighed @ (y - H @ x + H @ B @ u), kept @ (p + B @ pu @ B.T @ kept.T)


def ekf_step_with_feedthrough(x, u, p, y):
    """For an f without the input, as in the thesis's own experiment."""
    x, p = F @ x, F @ p[:3, :3] @ F.T + EYE
    k = p @ H.T @ inv(H @ p @ H.T + R)
    weighed = D.T @ inv(R) @ (np.eye(2) - H @ k)
    pu = inv(weighed @ D)
    u = pu @ weighed @ (y - H @ x)
    return x + k @ (y - H @ x - D @ u), u, (EYE + k @ D @ pu @ D.T @ inv(R) @ H) @ (EYE - k @ H) @ p


@pytest.mark.parametrize(
    ("make", "feedthrough", "step"),
    [
        (ti.UnknownInputKF, False, kf_step),
        (ti.UnknownInputKF, True, kf_step_with_feedthrough),
        (ti.UnknownInputEKF, False, ekf_step),
        (ti.UnknownInputEKF, True, ekf_step_with_feedthrough),
    ],
)
def test_follows_the_thesis_recursion(make, feedthrough, step):
    system, data = linear(feedthrough, input_matrix=0 * B if step is ekf_step_with_feedthrough else B)
    out, x, u, p = make(system)(data.y), np.zeros(3), np.array([10.0]), np.diag([1.0, 1, 1, 10])
    for j, y in enumerate(data.y[0].numpy()):
        x, u, p = step(x, u, p, y)
        assert_close(out.mean[0, j], x, atol=1e-8)
        assert_close(out.input_mean[0, j], u, atol=1e-8)
        assert_close(out.cov[0, j], p[:3, :3], atol=1e-8)


@BOTH
def test_the_input_drives_the_next_state_and_flips_after_step_50(feedthrough):
    _, data = linear(feedthrough, process_noise=0.0)
    states = data.x[0].numpy()
    assert_close(double(states[1:] - states[:-1] @ F.T), double([50.0] * 50 + [-50.0] * 9)[:, None] * double(B.T))


@BOTH
def test_errors_do_not_depend_on_the_inputs_size(feedthrough):
    errors = []
    for size in (0.0, 5e4):
        system, data = linear(feedthrough, 3, input_size=size, input_prior=ti.Gaussian(size, 10.0))
        out = ti.UnknownInputKF(system)(data.y)
        errors.append(torch.cat([out.mean - data.x, out.input_mean - data.u], -1))
    assert_close(errors[0], errors[1], atol=1e-7)


@BOTH
def test_covariances_match_the_errors(feedthrough):
    system, data = linear(feedthrough, 4000)
    out = ti.UnknownInputKF(system)(data.y)
    for row in (50, 51, 59):
        assert_close((out.mean - data.x)[:, row].T.cov(), out.cov[0, row], atol=0.08 * out.cov[0, row].max().item())
    assert_close(anees(out.input_mean[:, 30:], out.input_cov[:, 30:], data.u[:, 30:]), 1.0, atol=0.05)


def test_the_printed_ekf_lags_a_jump_unless_it_uses_the_newest_input():
    system, data = linear(False, 50)
    assert rmse(ti.UnknownInputEKF(system)(data.y).mean, data.x, per_step=True)[51] > 50
    assert_same(ti.UnknownInputEKF(system, use_newest_input=True)(data.y), ti.UnknownInputKF(system)(data.y), atol=1e-8)


def test_with_feedthrough_the_ekf_is_the_kf_on_a_linear_system():
    system, data = linear(True, 3)
    assert_same(ti.UnknownInputEKF(system)(data.y), ti.UnknownInputKF(system)(data.y), atol=1e-8)


def test_it_is_the_limit_of_a_kf_whose_input_is_wide_noise():
    system, data = linear(False, 2, 10)
    wide = 1e8
    limit = ti.KF(ti.systems.Linear3(process_noise=EYE + wide * B @ B.T).double())(data.y)
    out = ti.UnknownInputKF(system)(data.y)
    assert_close(out.mean, limit.mean, atol=1e-4)
    assert_close(out.log_likelihood, limit.log_likelihood + 5 * np.log(2 * np.pi * wide), atol=1e-3)


def test_without_a_measurement_the_input_is_held_and_its_prior_widens_the_state():
    system = random_walk(f=lambda x, u: x + 2 * u, input_dim=1, input_prior=ti.Gaussian(3.0, 5.0))
    out = ti.UnknownInputKF(system)(double([[[torch.nan]]]))
    assert_close(torch.cat([out.mean, out.input_mean], -1), [6.0, 3.0])
    assert_close(out.cov, 1 + 1 + 4 * (5 + 5))  # the first guess at the input, and one change of it


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("name", ["UnknownInputKF", "UnknownInputEKF"])
def test_inverses_are_credible_and_the_ipf_converges_to_them(name, feedthrough):
    system = ti.systems.Linear3Input(feedthrough=feedthrough).double()
    attacker, inverse = getattr(ti, name)(system), getattr(ti, f"Inverse{name}")(system)
    data = ti.simulate(system, attacker, 300, seed=0)
    out, uhat = inverse(data.x, data.a), attacker(data.y).input_mean
    assert_close(((out.mean - data.xhat) / out.std).square().mean(), 1.0, atol=0.08)
    assert_close(anees(out.mean, out.cov, data.xhat), 1.0, atol=0.1)
    assert_close(anees(out.input_mean, out.input_cov, uhat), 1.0, atol=0.08)
    few, many = (ti.InversePF(system, attacker, n)(data.x[:4, :15], data.a[:4, :15]).mean for n in (40, 4000))
    assert rmse(many, out.mean[:4, :15]) < min(0.1, rmse(few, out.mean[:4, :15]) / 4)


@pytest.mark.slow
@BOTH
def test_fm_with_input(feedthrough):
    system, plain = ti.systems.FMDemodulatorInput(feedthrough=feedthrough).double(), ti.systems.FMDemodulator().double()
    x, at = double([0.5, 1.0]), ti.Step(1, u=double([0.3]))
    drive, turn = ([0, 0], 0.3) if feedthrough else ([0.0003, 0.3], 0.0)
    assert_close(system.dynamics.expected(x, at), plain.dynamics.expected(x, at) + double(drive))
    assert_close(system.sensor.expected(x, at), 2**0.5 * double([np.sin(1 + turn), np.cos(1 + turn)]))
    data = ti.simulate(system, ti.UnknownInputEKF(system), 10, seed=0)
    assert ti.InverseUnknownInputEKF(system)(data.x, data.a).input_mean.abs().max() <= np.pi


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ti.systems.Linear3Input(input_matrix=[[1.0], [-1.0], [1.0]]), r"rank\(H B\) = 1.*it is 0"),
        (lambda: ti.systems.Linear3Input(feedthrough=True, direct_matrix=[[0.0], [0.0]]), r"rank\(D\) = 1.*it is 0"),
        (lambda: random_walk(f=lambda x, u: x + u.sum(-1, keepdim=True), input_dim=2), r"rank\(H B\) = 2.*it is 1"),
        (ti.systems.Linear3, "needs a system with an input"),
        (ti.systems.FMDemodulatorInput, "linear in x and u"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ti.InputError, match=message):
        ti.UnknownInputKF(make())


def test_a_gap_carries_the_inputs_error_into_the_state():
    system = random_walk(f=lambda x, u: x + u, sensor_noise=10.0, input_dim=1, input_prior=ti.Gaussian(0.0, 1e-9))
    data = ti.simulate(system, ti.UnknownInputKF(system), 5000, 10, seed=0, u=torch.full((5000, 10, 1), 3.0))
    data.y[:, 6:] = torch.nan
    out = ti.UnknownInputKF(system)(data.y)
    assert_close(anees(out.mean, out.cov, data.x, per_step=True)[5:], 1.0, atol=0.07)


def test_float32_keeps_two_sensors_apart_under_a_wide_prior():
    system = random_walk(f=lambda x, u: x + u, h=[[1.0], [1.0]], input_dim=1, prior=ti.Gaussian([0.0], 1e7)).float()
    assert_close(ti.UnknownInputKF(system)(torch.tensor([[[1.0, 2.0]]])).mean, 1.5, atol=1e-3)


def test_a_rank_that_is_only_rounding_is_refused():
    with pytest.raises(ti.InputError, match="it is 0"):
        ti.UnknownInputKF(ti.systems.Linear3Input(h=[[0.1, 0.6, 0.7]], input_matrix=[[1.0], [1.0], [-1.0]]))
