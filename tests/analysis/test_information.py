import numpy as np
import pytest
import torch

import torchinv as ti

pytestmark = pytest.mark.filterwarnings("error::torchinv.ConvergenceWarning")


def observer(**overrides):
    """The person of experiment=blob_tracking."""
    model = {"process_noise": 1.0, "sensor_noise": 400.0, "action_noise": 0.0, "prior": ti.Gaussian([0.0], 1.0)}
    return ti.System([[1.0]], [[1.0]], [[1.0]], inverse_prior=ti.Gaussian([0.0], 0.0), **model | overrides)


def information(moves, walk=0.0, r=173.6, is_tied=True):
    """On log R, of a cursor a' = a + K (x' + v - a), for a target with these moves and steps of variance `walk`."""

    def gain(r):
        predicted = (1 + np.sqrt(1 + 4 * r)) / 2
        return predicted / (predicted + r)

    k, slope = gain(r), np.log(gain(r * np.exp(1e-5)) / gain(r * np.exp(-1e-5))) / 2e-5
    gap = variance = total = 0.0
    for move in moves:
        gap, variance = gap + move, variance + walk
        total += slope**2 * (gap**2 + variance) / r + (2 * slope + is_tied) ** 2 / 2
        gap, variance = (1 - k) * gap, (1 - k) ** 2 * variance + k**2 * r
    return total


def test_formula_gives_the_known_figures():
    assert information(np.zeros(400), walk=1.0) == pytest.approx(7.5, abs=0.1)
    assert information(np.ones(400)) == pytest.approx(98.7, abs=0.1)


@pytest.mark.slow
def test_probe_of_the_blob_tracker():
    system = observer()
    plan = ti.plan(system, ti.KF(system, steady=True), ti.Information({"sensor_noise": 173.6}), 400, max_move=1.0)
    moves = plan.moves[:, 0].numpy()
    assert np.abs(moves).max() <= 1
    assert information(moves) >= 90
    assert plan.information == pytest.approx(information(moves, walk=1.0), abs=4 * plan.std_error)
    assert -plan.idle_cost == pytest.approx(7.5, abs=0.2)
    assert plan.converged


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sensor_noise", pytest.param("assumed.sensor_noise", marks=pytest.mark.slow)])
def test_short_probe_reports_its_information(name):
    system = observer(sensor_noise=2.0, initial=[0.0], actual_noise={"process": 0.0})
    plan = ti.plan(system, ti.KF(system, steady=True), ti.Information(name), 4, max_move=3.0, samples=200)
    assert plan.moves.abs().min() == pytest.approx(3.0, abs=1e-3)
    expected = information(np.full(4, 3.0), r=2.0, is_tied=name == "sensor_noise")
    assert plan.information == pytest.approx(expected, abs=4 * plan.std_error)
    assert "information" in str(plan)
    assert not list(system.parameters())


@pytest.mark.slow
def test_information_on_a_constant_is_the_variance_of_the_score():
    def model(scale):
        noises = {"process_noise": 0.1, "sensor_noise": 1.0, "action_noise": 0.5, "prior": ti.Gaussian([0.0], 1.0)}
        noises["initial_estimate"] = noises["prior"]
        return ti.System([[0.9]], [[1.0]], lambda x, scale: scale * x, constants={"scale": scale}, **noises).double()

    system = model(3.0)
    plan = ti.plan(system, ti.KF(system), ti.Information("scale"), 4, max_move=1.0, samples=1000)
    data = ti.simulate(system, ti.KF(system), 20_000, seed=0, moves=plan.moves)
    low, high = (ti.InverseKF(model(3 + step), ti.KF(system)) for step in (-1e-4, 1e-4))
    scores = (high(data.x, data.a).log_likelihood - low(data.x, data.a).log_likelihood) / 2e-4
    assert plan.information == pytest.approx(scores.square().mean().item(), rel=0.1)


@pytest.mark.slow
def test_information_in_one_choice():
    choice = ti.Conditional(lambda value: torch.distributions.Bernoulli(logits=value))
    model = {"process_noise": 0.0, "sensor_noise": 1e-9, "action_noise": choice, "constants": {"keenness": 1.0}}
    system = ti.System(
        [[1.0]], [[1.0]], lambda x, keenness: keenness * x, prior=ti.Gaussian([0.0], 1.0), initial=[0.0], **model
    )
    plan = ti.plan(system, ti.KF(system), ti.Information("keenness"), 1, samples=8)
    # x^2 p (1 - p) peaks where x tanh(x / 2) = 2.
    assert (plan.moves.abs().item(), plan.information) == pytest.approx((2.399, 0.4392), rel=0.03)


def test_what_has_no_information_is_refused():
    system, loop = observer(action_noise=1.0), ti.systems.Pursuit()
    for model, attacker, learn, options, message in [
        (system, ti.KF(system), "noise", {}, "Cannot learn"),
        (system, ti.KF(system), ["sensor_noise", "f"], {}, "one number"),
        (system, ti.PF(system), "sensor_noise", {}, "Kalman-type"),
        (system, ti.KF(observer(sensor_noise=1.0)), "sensor_noise", {}, "assumed.sensor_noise"),
        (system, ti.KF(system), "sensor_noise", {"x": [0.0], "xhat": [0.0]}, "step 0"),
        (loop, ti.KF(loop), "gain", {}, "open loop"),
        (ti.systems.Linear3(), ti.KF(ti.systems.Linear3()), "f", {}, "9 entries"),
    ]:
        with pytest.raises(ti.InputError, match=message):
            ti.plan(model, attacker, ti.Information(learn), 2, max_move=1.0, **options)


def test_a_number_that_no_move_reveals_gets_no_moves():
    system = observer(action_noise=0.5, sensor_noise=4.0)
    probe = ti.plan(system, ti.KF(system), ti.Information("action_noise"), 3, max_move=1.0, samples=16)
    assert not probe.moves.any()
    assert "Gradients miss" not in " ".join(probe.notes)


def test_one_guess_cannot_replace_unequal_entries():
    system = ti.systems.CoordinatedTurn()
    with pytest.raises(ti.InputError, match="entries of sensor_noise differ"):
        ti.plan(system, ti.EKF(system), ti.Information({"sensor_noise": 100.0}), 3, max_move=1.0)
