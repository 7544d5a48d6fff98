"""The interacting multiple model filter."""

import math

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter

import torchinv as ti
from helpers import assert_close, assert_same, cli, double, random_walk, seeded

MOVES = [np.array([[1.0, 1.0], [0.0, damping]]) for damping in (1.0, 0.9, 0.5)]
PROCESS_NOISES = [0.01, 0.3, 2.0]
TRANSITION, INITIAL = [[0.9, 0.1, 0.0], [0.05, 0.8, 0.15], [0.3, 0.1, 0.6]], [0.6, 0.3, 0.1]


def three_modes(variance=2.0):
    common = {"sensor_noise": 0.5, "prior": ti.Gaussian([0.0, 1.0], variance)}
    systems = [ti.System(f, np.eye(2), process_noise=q, **common) for f, q in zip(MOVES, PROCESS_NOISES, strict=True)]
    return ti.IMM([ti.KF(system) for system in systems], TRANSITION, INITIAL).double()


def switching_runs(runs, steps, stay=0.9, scale=30.0):
    """A random walk with a process noise of 0.1 or `scale` times that, and a sensor noise of 0.2."""
    is_loud = ((torch.rand(runs, steps) > stay).cumsum(1) + torch.randint(2, (runs, 1))) % 2 == 1
    x = (torch.randn(runs, steps) * torch.where(is_loud, 0.1 * scale, 0.1).sqrt()).cumsum(1) + torch.randn(runs, 1)
    return x.double().unsqueeze(-1), (x + 0.2**0.5 * torch.randn_like(x)).double().unsqueeze(-1)


@pytest.mark.parametrize("variance", [2.0, 1e9])
def test_it_matches_filterpy(variance):
    """The wide prior takes the steps on square roots."""
    y = torch.randn(1, 25, 2).double().cumsum(1)
    out, banks, total = three_modes(variance)(y), [KalmanFilter(2, 2) for _ in MOVES], 0.0
    for one, f, q in zip(banks, MOVES, PROCESS_NOISES, strict=True):
        one.x, one.P, one.F, one.H = np.array([0.0, 1.0]), variance * np.eye(2), f, np.eye(2)
        one.Q, one.R = q * np.eye(2), 0.5 * np.eye(2)
    peer = IMMEstimator(banks, INITIAL, np.array(TRANSITION))
    for j, row in enumerate(y[0].numpy()):
        peer.predict()
        expected = peer.cbar
        peer.update(row)
        total += math.log(expected @ peer.likelihood)
        assert_close(out.mean[0, j], peer.x, atol=1e-8)
        assert_close(out.cov[0, j], peer.P, atol=1e-8)
        assert_close(out.mode_probability[0, j], peer.mu, atol=1e-8)
    assert_close(out.log_likelihood, total, atol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"f": lambda x: -x.sin(), "substeps": 1},
        {"f": lambda x, w: x + w * x.cos()},
        {"f": lambda x, command: x - command / 2},
    ],
    ids=["plain", "continuous", "non-additive", "closed loop"],
)
def test_process_scales_equal_systems_with_those_noises(model):
    y, systems = torch.randn(2, 4, 1).double(), [random_walk(process_noise=q, **model) for q in (0.1, 0.4)]
    assert_same(ti.IMM(ti.UKF(systems[0]), process_scales=[1, 4])(y), ti.IMM([ti.UKF(s) for s in systems])(y))
    assert_same(ti.IMM(ti.UKF(systems[0]), process_scales=[4, 4])(y), ti.UKF(systems[1])(y))


def test_a_missing_row_only_moves_the_chain_and_a_gap_of_zero_nothing():
    y = torch.randn(2, 3, 2).double()
    y[:, 1:] = math.nan
    out = three_modes()(y, dt=double([[1, 1, 1], [1, 0, 1]]))
    assert_close(out.mode_probability[0, 1], out.mode_probability[0, 0] @ double(TRANSITION))
    without_gap = three_modes()(y[1:, :2])
    for name in ("mode_probability", "mean", "cov"):
        assert_close(getattr(out, name)[1], getattr(without_gap, name)[0, [0, 0, 1]])


def test_modes_on_both_sides_of_pi_are_mixed_the_short_way():
    def track(start):
        circle = {"angles": [0], "sensor_angles": [0], "prior": ti.Gaussian([start], 0.1), "process_noise": 0.01}
        modes = [ti.EKF(random_walk(f=lambda x, turn=turn: x + turn, **circle)) for turn in (-0.2, 0.2)]
        return ti.IMM(modes, 0.7)(start + double([[[0.1], [-0.2], [0.0], [0.3]]]))

    across, plain = track(math.pi), track(0.0)
    assert_close((across.mean - math.pi).sin(), plain.mean.sin())
    assert_close(across.cov, plain.cov)


def test_a_mode_too_unlikely_for_float32_comes_back():
    modes = [ti.KF(random_walk(f=[[0.0]], process_noise=ti.Gaussian(mean, 1.0)).float()) for mean in (0.0, 20.0)]
    out = ti.IMM(modes, 1.0)(torch.tensor([0.0] * 3 + [20.0] * 4).view(1, -1, 1))
    assert_close(out.mode_probability[0, [2, 5, 6], 1], [0.0, 0.5, 1.0], atol=1e-4)


def test_a_mode_that_nothing_leads_to_spoils_no_value_or_gradient():
    system, y = ti.learnable(random_walk(), ["sensor_noise"]), torch.randn(2, 4, 1).double()
    out, plain = ti.IMM(ti.KF(system), 1.0, [1, 0], process_scales=[1, 9])(y), ti.KF(system)(y)
    assert_same(out, plain)
    assert_close(*(torch.autograd.grad(o.log_likelihood.sum(), system.parameters())[0] for o in (out, plain)))


def test_a_mode_that_diverges_is_reported():
    modes = [ti.UKF(random_walk(f=f)) for f in (lambda x: x, lambda x: (x + 9).sqrt())]
    with pytest.warns(ti.DivergenceWarning, match="run 1 at step 2"):
        ti.IMM(modes)(double([[[0.0], [0.0]], [[-99.0], [0.0]]]))


def test_a_measurement_is_rejected_only_by_all_modes():
    imm = ti.IMM(ti.KF(random_walk(), gate=0.99), process_scales=[1, 100])
    out = imm(double([[[10.0]], [[100.0]]]))
    assert out.rejected.flatten().tolist() == [False, True]
    assert out.mode_probability[0, 0, 1] > 0.99
    assert_close(out.mode_probability[1], 0.5)


def test_wrong_arguments_are_named():
    one = ti.KF(random_walk())
    for arguments, options, message in [
        ((one,), {}, "or one filter and process_scales"),
        (([],), {}, "takes a list of filters"),
        ((random_walk(), [one, one]), {}, "takes a list of filters.*System"),
        (([one, ti.PF(random_walk())],), {}, "takes a list of filters.*PF"),
        (([one, ti.KF(ti.systems.Linear3())],), {}, "agree in the size of the state"),
        (([one, ti.KF(random_walk().float())],), {}, "agree in dtype"),
        (([one, one], [[0.9, 0.3], [0.1, 0.7]]), {}, "transpose it"),
        (([one, one], 1.5), {}, "probability of staying"),
        (([one, one], 0.9, [1.0]), {}, "initial must be 2"),
        (([one, one],), {"process_scales": [1, 2, 3]}, "3 numbers, but there are 2"),
        ((one,), {"process_scales": [1, -2]}, "zero or more"),
    ]:
        with pytest.raises(ti.InputError, match=message):
            ti.IMM(*arguments, **options)
    with pytest.raises(ti.InputError, match=r"not IMM\. InversePF"):
        ti.InverseUKF(one.system, ti.IMM([one, one]))


def test_a_number_is_tied_only_where_the_modes_agree():
    with pytest.raises(ti.InputError, match=r"differs between.*mode2\.process_noise"):
        ti.learnable(three_modes(), ["process_noise"])
    imm = ti.learnable(three_modes(), {"sensor_noise": 0.7, "mode1.process_noise": 5.0})
    assert [float(mode.system.sensor.noise.cov.detach()) for mode in imm.filters] == [0.7] * 3
    assert [float(mode.system.dynamics.noise.cov.detach()) for mode in imm.filters] == [0.01, 5.0, 2.0]
    with pytest.raises(ti.InputError, match=r"Cannot learn 'mode0\.sensor_noise'"):
        ti.learnable(ti.IMM(ti.KF(random_walk()), process_scales=[1, 2]), ["mode0.sensor_noise"])


@pytest.mark.slow
def test_fit_recovers_the_chain_and_the_noises_and_the_result_can_be_saved(tmp_path):
    y = switching_runs(200, 25)[1]
    imm = ti.IMM(ti.KF(random_walk(process_noise=0.1)), process_scales=[1, 10])
    learn = {"transition": 0.8, "mode1.process_scale": None, "sensor_noise": 0.5}
    fitted = ti.fit(imm, ti.Trajectories(y=y), learn=learn)
    found = ti.learned_values(fitted.filter)
    assert_close(found["transition"], [[0.9, 0.1], [0.1, 0.9]], atol=0.03)
    assert_close(found["mode1.process_scale"], 30.0, rtol=0.15)
    assert_close(found["sensor_noise"], 0.2, rtol=0.15)
    ti.save(fitted.filter, tmp_path / "imm.ckpt")
    assert_same(ti.load(tmp_path / "imm.ckpt")(y[:2]), fitted.filter(y[:2]))


@pytest.mark.slow
def test_a_list_of_filters_can_be_saved(tmp_path):
    imm, y = three_modes(), torch.randn(2, 4, 2).double()
    ti.save(imm, tmp_path / "imm.ckpt")
    assert_same(ti.load(tmp_path / "imm.ckpt")(y), imm(y))


@pytest.mark.slow
@torch.no_grad()
def test_inverse_filters_gain_from_assuming_it():
    system = random_walk(process_noise=0.1, sensor_noise=0.2, action_noise=4.0)
    attacker = ti.IMM(ti.KF(system, gate=0.9999), 0.9, process_scales=[1, 30])
    x, y = switching_runs(60, 25)
    xhat = attacker(y).mean
    a = xhat + 2 * torch.randn_like(xhat)

    def errors(inverse):
        out = inverse(x, a, generator=seeded())
        return (out.mean - xhat).square().mean().sqrt(), ((out.mean - xhat) / out.std).square().mean()

    plain = errors(ti.InverseKF(system))[0]
    for inverse in (ti.InversePF, ti.InverseGPF, ti.InverseEnKF):
        rmse, anees = errors(inverse(system, attacker, 100))
        assert rmse < 0.6 * plain
        assert 0.8 < anees < 1.3


@pytest.mark.slow
def test_the_command_line_sets_the_modes_the_gate_and_the_points(tmp_path, capsys):
    small = "system=linear3", "data.test_runs=3", "data.steps=4"
    imm = "forward=imm", "forward.filters.gate=0.999", "forward.process_scales=[1,4,16]"
    ukf = "assumed=ukf", "assumed.alpha=1e-3", "assumed.beta=2", "assumed.gate=0.999"
    cli("evaluate", *small, *imm, *ukf, "inverse=ienkf", f"output_dir={tmp_path}")
    assert "InverseEnKF" in capsys.readouterr().out
