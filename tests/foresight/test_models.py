"""Predictions and forecasts with every kind of model, data and option."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Poisson

import torchinv as ti
from helpers import assert_close, double, random_walk, seeded
from joint_run import linear_system

pytestmark = pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")
slow = partial(pytest.param, marks=pytest.mark.slow)
Y = torch.tensor([[[0.5], [1.0], [-0.5]], [[2.0], [0.0], [1.0]]], dtype=torch.float64)


@pytest.mark.parametrize("make", [ti.UKF, partial(ti.PF, particles=4000), partial(ti.EnKF, members=4000)])
def test_an_angle_is_predicted_across_the_cut(make):
    noises = {"process_noise": 0.01, "sensor_noise": 0.02, "prior": ti.Gaussian([math.pi - 0.05], 0.01)}
    system = random_walk(f=lambda x: x + 0.1, angles=[0], sensor_angles=[0], **noises)
    out = make(system).forecast(Y[:, :1] * torch.nan, 1, generator=seeded())
    assert_close(out.prediction, 0.15 - math.pi, 0.02)
    assert_close(out.prediction_cov, 0.05, 0.005)


def test_counts_have_the_moments_of_a_poisson_lognormal():
    system = random_walk(
        sensor_noise=ti.Conditional(lambda value: Poisson(value.exp())), process_noise=0.1, prior=ti.Gaussian([1], 0.1)
    )
    mean = math.exp(1.1)
    for tracker, tolerance in ((ti.QKF(system, 9), 1e-6), (ti.PF(system, 20_000), 0.02)):
        out = tracker(torch.ones(1, 1, 1), keep_prediction=True, generator=seeded())
        assert_close(out.prediction, mean, 0, tolerance)
        assert_close(out.prediction_cov, mean + mean**2 * math.expm1(0.2), 0, 2 * tolerance)


@pytest.mark.parametrize(
    "noise",
    [ti.StudentT(0.0, 1.0, 1.0), ti.Conditional(lambda value: Categorical(logits=torch.cat([value, -value], -1)))],
)
def test_a_noise_without_moments_says_so_and_keeps_the_rest(noise):
    tracker, y = ti.PF(random_walk(sensor_noise=noise)), (Y > 0).double()
    with pytest.warns(ti.AccuracyWarning, match="no mean and covariance"):
        out, ahead = tracker(y, keep_prediction=True), tracker.forecast(y, 2)
    assert out.prediction is ahead.prediction is None
    assert_close(out.step_log_likelihood.sum(1), out.log_likelihood)
    assert ahead.finite.all()


def test_an_action_that_reads_the_attackers_covariance():
    system = random_walk(g=lambda xhat, cov: 0 * xhat + cov[..., 0])
    for inverse in (ti.InverseKF(system), ti.InversePF(system), ti.InverseEnKF(system, ti.KF(system))):
        out = inverse.forecast(Y[:, :1], Y[:, :1], Y[0, 1:])
        assert_close(out.prediction[..., 0], [5 / 8, 13 / 21])


def test_an_ignored_sensor_has_an_infinite_variance_and_a_hidden_action_none():
    system = random_walk(h=[[1.0], [2.0]], sensor_noise=[1.0, math.inf]).float()
    for tracker in (ti.KF(system), ti.PF(system, 2000)):
        cov = tracker(torch.zeros(1, 1, 2), keep_prediction=True).prediction_cov[0, 0]
        assert_close(cov, [[3.0, 4.0], [4.0, math.inf]], 0.4)
    system = random_walk(f=lambda x, command: x + command, g=[[-0.5]], action_noise=None)
    for inverse in (ti.InverseKF(system), ti.InversePF(system)):
        out = inverse.forecast(Y, None, Y)
        assert_close(out.prediction_cov, out.cov / 4)


def test_an_actions_noise_that_grows_with_the_command():
    noise = ti.Gaussian(0.0, lambda command: 1 + command[..., None] ** 2)
    system = random_walk(g=[[2.0]], action_noise=noise, inverse_prior=ti.Gaussian([1.0], 0.25))
    out = ti.InversePF(system, particles=20_000)(Y[:1, :1], Y[:1, :1], keep_prediction=True, generator=seeded())
    assert_close(out.prediction, 2 * (1 / 3 + 2 / 3 * 0.5), 0.05)
    assert_close(out.prediction_cov, 4 * (0.25 / 9 + 4 / 9) + 1 + 4 * 1.25, 0.15)


def test_an_imm_mixes_the_predictions_of_modes_with_their_own_sensors():
    modes = [ti.KF(random_walk(prior=ti.Gaussian([1.0], 1.0), h=[[slope]])) for slope in (1.0, 3.0)]
    imm = ti.IMM(modes, [[0.9, 0.1], [0.3, 0.7]], [0.5, 0.5])
    out, ahead = imm(Y, keep_prediction=True), imm.forecast(Y[:, :2], 2)
    assert_close(out.prediction[:, 0], 0.6 * 1 + 0.4 * 3)
    assert_close(out.prediction_cov[:, 0], 0.6 * 3 + 0.4 * 19 + 0.6 * 0.4 * 2**2)
    assert_close(ahead.prediction[:, 0], out.prediction[:, 2])
    assert_close(ahead.mode_probability[:, 0], out.mode_probability[:, 1] @ double([[0.9, 0.1], [0.3, 0.7]]))


def test_a_rejected_measurement_counts_as_missing():
    wild, gap = (Y.index_fill(1, torch.tensor([1]), value) for value in (100.0, torch.nan))
    gated, plain = ti.KF(random_walk(), gate=0.999), ti.KF(random_walk())
    assert_close(gated(wild, keep_prediction=True).prediction, plain(gap, keep_prediction=True).prediction)
    ahead = gated.forecast(wild, 2)
    assert ahead.rejected is None
    assert_close(ahead.prediction_cov, plain.forecast(gap, 2).prediction_cov)


def test_an_unknown_input_takes_steps_of_its_prior():
    system = random_walk(f=lambda x, u: x + u, h=lambda x, u: x + 2 * u, input_dim=1, input_prior=ti.Gaussian(1.0, 4.0))
    out = ti.UnknownInputKF(system)(Y, keep_prediction=True)
    assert_close(out.prediction[:, 0], 3.0)
    assert_close(out.prediction_cov[:, 0], 1 + 1 + 9 * (4 + 4) + 1)


@pytest.mark.parametrize("steps", [3, 40])
def test_the_steps_sum_to_the_whole_after_an_unknown_start(steps):
    tracker = ti.KF(random_walk(prior=ti.Gaussian([0.0], 1e30)).float())
    y = torch.randn(2, steps, 1)
    out = tracker(y, keep_prediction=True)
    assert_close(out.step_log_likelihood.sum(1), out.log_likelihood, 1e-4)
    assert_close(out.step_log_likelihood[:, 0], -math.log(math.tau * 1e30) / 2, 1e-4)
    assert_close(out.prediction[:, 1], y[:, 0], 1e-5)
    assert_close(out.prediction_cov[:, 1], 3.0, 1e-5)


def test_no_prediction_rests_on_a_stand_in_for_a_missing_input():
    tracker, y, u = ti.KF(random_walk(h=lambda x, u: x + u, input_dim=1)), Y.clone(), Y.clone()
    y[0, 1], y[1, 1], u[0, 1] = torch.nan, torch.nan, torch.nan
    out = tracker(y, u=u, keep_prediction=True)
    assert out.prediction.isnan().equal(u.isnan())
    assert out.prediction_cov[..., 0].isnan().equal(u.isnan())


def test_complex_observations_get_complex_predictions():
    noises = {"process_noise": 1.0, "sensor_noise": ti.ComplexGaussian([0], 1.0, 0.5j)}
    noises |= {"action_noise": ti.Gaussian(0.0, 1.0), "prior": ti.ComplexGaussian([2], 1.0)}
    system = ti.ComplexSystem([[1j]], [[1]], lambda z: torch.cat([z.real, z.imag], -1), **noises).double()
    y = np.full((1, 1, 1), complex(np.nan, np.nan))
    out = ti.KF(system).forecast(y, 1).numpy()
    found = [out.prediction.item(), out.prediction_cov.item(), out.prediction_pseudo_cov.item()]
    np.testing.assert_allclose(found, [-2, 4, 0.5j], atol=1e-12)
    x = np.ones((1, 2, 1), complex)
    out = ti.InverseEKF(system)(x, np.ones((1, 2, 2)), keep_prediction=True)
    assert out.mean.is_complex()
    assert out.prediction.dtype == torch.float64


def test_the_future_follows_a_schedule_and_even_steps():
    system = random_walk(f=lambda x, u, dt: x + dt * u, inputs=lambda k: k, input_dim=1, prior=ti.Gaussian([0.0], 1.0))
    tracker, y, lengths = ti.KF(system), Y * torch.nan, [3, 1]
    out = tracker.forecast(y, 2, dt=0.5, lengths=lengths)
    assert_close(out.mean[..., 0], [[5.0, 7.5], [1.5, 3.0]])
    assert_close(tracker.forecast(y, 2, u=system.scheduled_inputs(2, 3), dt=0.5, lengths=lengths).mean, out.mean)
    with pytest.raises(ti.InputError, match="future_u"):
        tracker.forecast(y, 2, u=Y)
    clock = ti.KF(random_walk(h=lambda x, t: x + t, dt=2.0, process_noise=lambda dt: dt[..., None]))
    assert_close(clock.forecast(y, 1, lengths=lengths, future_dt=0.5).prediction.flatten(), [6.5, 2.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"steps": None}, "steps"),
        ({"future_u": None}, r"future_u, with shape \(2, 2, 1\)"),
        ({"future_u": np.zeros((3, 1))}, r"future_u must have shape \(2, 2, 1\)"),
        ({"future_u": np.full((2, 1), np.nan)}, "future_u must be finite"),
        ({"dt": [1.0, 1.0, 2.0]}, "future_dt"),
        ({"future_dt": -1.0}, "future_dt must not be negative"),
        ({"future_dt": [1.0] * 3}, "future_dt must be a number"),
    ],
)
def test_a_wrong_future_is_refused(changes, message):
    with pytest.raises(ti.InputError, match=message):
        ti.KF(linear_system()).forecast(Y.tile(2), **{"steps": 2, "u": Y, "future_u": np.zeros((2, 1))} | changes)


def test_what_cannot_predict_says_which_can():
    inverse = ti.DifferentiableInversePF(1, 1, observation=ti.learned.ScoreObservation).double()
    for call in (partial(inverse, keep_prediction=True), partial(inverse.forecast, future_x=Y)):
        with pytest.raises(ti.InputError, match=r"ScoreObservation .* cannot predict .* GaussianObservation"):
            call(Y, Y)


def test_a_forecast_that_diverges_says_so():
    with pytest.warns(ti.DivergenceWarning, match="in its forecast"):
        ti.EKF(random_walk(f=lambda x: x.exp())).forecast(Y[:, :1] + 3, 5)


def test_a_prediction_that_is_no_number_says_so():
    tracker = ti.EKF(random_walk(f=lambda x: x - 1, h=lambda x: x.sqrt(), prior=ti.Gaussian([2.5], 0.01)))
    with pytest.warns(ti.DivergenceWarning, match="in its predictions: run 0 at step 3"):
        tracker(Y * torch.nan, keep_prediction=True)


def differentiated(kind, steps, **options):
    gain = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))
    module = kind(random_walk(f=lambda x, gain: gain * x, constants={"gain": gain}))
    data = [torch.randn(2, steps, 1, generator=seeded()).double()] * len(module._data_dims())
    return gain, partial(module, *data, keep_prediction=True, **options), module, data


@pytest.mark.parametrize(("kind", "steps"), [(ti.KF, 17), (ti.InverseEKF, 3), slow(ti.EnKF, 3), slow(ti.InverseKF, 17)])
def test_gradients_match_differences(kind, steps):
    gain, call, module, data = differentiated(kind, steps)

    def results(_):
        out, ahead = call(generator=seeded()), module.forecast(*data, 2 if len(data) == 1 else Y, generator=seeded())
        parts = out.prediction, out.prediction_cov, out.step_log_likelihood, ahead.mean, ahead.cov, ahead.prediction_cov
        return torch.stack([part.square().sum() for part in parts])

    assert torch.autograd.gradcheck(results, [gain])


@pytest.mark.parametrize(("kind", "steps", "truncate"), [(ti.EKF, 5, 2), (ti.KF, 17, 1)])
def test_the_steps_have_the_truncated_gradient_of_the_whole(kind, steps, truncate):
    gain, call, *_ = differentiated(kind, steps, truncate=truncate)
    assert_close(
        *(torch.autograd.grad(part.sum(), gain)[0] for part in (call().step_log_likelihood, call().log_likelihood))
    )


def test_recomputing_gives_the_same_predictions_and_gradients():
    gain, call, *_ = differentiated(ti.InversePF, 4)
    plain, again = (call(recompute=every, generator=seeded()).prediction_cov for every in (None, 3))
    assert again.equal(plain)
    assert_close(*(torch.autograd.grad(cov.sum(), gain)[0] for cov in (plain, again)))


@pytest.mark.slow
def test_a_compiled_filter_predicts_the_same():
    _, call, module, _ = differentiated(ti.PF, 4)
    with torch.no_grad():
        plain = call(generator=seeded())
        module.compile(backend="eager")
        compiled = call(generator=seeded())
    for name in ("mean", "prediction", "prediction_cov", "step_log_likelihood"):
        assert_close(getattr(compiled, name), getattr(plain, name))


def test_a_gap_of_zero_is_no_step_length_to_go_on_with():
    tracker = ti.EKF(ti.systems.VanDerPol())
    with pytest.raises(ti.InputError, match="future_dt"):
        tracker.forecast(torch.ones(1, 1, 1), 3, dt=[0.0])
