"""The learned forward filters, against Kalman filters and closed forms."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded
from torchinv.learned import forward_base
from torchinv.model.forward_runs import as_forward_runs

BOTH = [ti.DifferentiablePF, ti.DifferentiableEnKF]
F, Q = [[0.9, 0.2], [-0.1, 0.8]], [[0.3, 0.1], [0.1, 0.2]]


def linear(**overrides):
    settings = {"f": F, "h": [[1.0, 0.5]], "g": [[0.0, 1.0]], "process_noise": Q, "sensor_noise": 0.5}
    return random_walk(**settings | {"prior": ti.Gaussian([1.0, -1.0], 1.0)} | overrides)


def runs_of(system, runs, steps, seed=0, **context):
    return ti.simulate(system, ti.EKF(system), runs, steps, seed, **context)


def fitted(module, loss, steps, lr):
    optimizer = torch.optim.Adam(module.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return module.eval().requires_grad_(False)


def taught(module, data, steps, lr=0.02):
    def loss():
        return module.part_losses(data[torch.randint(len(data), (32,))])["components"]

    return fitted(module.fit_scaling(data), loss, steps, lr)


def error(module, data):
    with torch.no_grad():
        return ti.metrics.rmse(module(data.y, **data.context).mean, data.x, angles=module.space.angles)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("cls", BOTH)
@torch.no_grad()
def test_untrained_with_a_linear_system_it_is_the_kalman_filter(cls, scaled):
    system = linear()
    data = runs_of(system, 3, 8)
    data.y[0, 2:4] = torch.nan
    module = cls(system, 4000, correct_sensor=scaled)
    out, exact = (module.fit_scaling(runs_of(system, 50, 8, 1)) if scaled else module)(data.y), ti.KF(system)(data.y)
    assert_close(out.mean, exact.mean, atol=0.1)
    assert_close(out.cov, exact.cov, atol=0.1)
    assert_close(out.log_likelihood, exact.log_likelihood, atol=0.25)


@pytest.mark.filterwarnings("ignore:The step lengths vary")
@pytest.mark.parametrize(
    "changes",
    [
        {"f": lambda x, dt: -0.5 * x, "substeps": 2},
        {"f": lambda x, w: 0.8 * x + 2 * w},
        {"f": lambda x, u, dt, k: x + dt * (u - x) + k.cos(), "input_dim": 1, "inputs": torch.sin},
    ],
    ids=["continuous", "non-additive", "inputs"],
)
def test_every_kind_of_dynamics_runs_and_has_a_density(changes):
    system = linear(**changes)
    runs = runs_of(system, 100, 5, dt=torch.tensor([1.0, 0.5, 0.0, 1.0, 2.0]))
    module, data = ti.DifferentiableEnKF(system, 3000).fit_scaling(runs), runs[:3]
    with torch.no_grad():
        assert_close(module(data.y, dt=data.dt).mean, ti.EKF(system)(data.y, dt=data.dt).mean, atol=0.15)
    module.part_losses(data)["components"].backward()
    assert all(p.grad.isfinite().all() for p in module.proposal.parameters())


def test_the_parts_loss_is_the_density_of_the_model():
    system = linear()
    data = runs_of(system, 20, 6)
    module = ti.DifferentiablePF(system).fit_scaling(data)
    module.proposal.correction.unit.mul_(1e-9)
    torch.nn.init.zeros_(module.proposal.correction.network.layers[-1].weight)
    torch.nn.init.zeros_(module.proposal.correction.network.layers[-1].bias)
    x, y = data.x[:, 1:], data.y[:, 1:]
    moves = MultivariateNormal(data.x[:, :-1] @ double(F).T, double(Q)).log_prob(x) + module.offset.std.log().sum()
    measurements = MultivariateNormal(x @ double([[1.0], [0.5]]), double([[0.5]])).log_prob(y)
    assert_close(module.part_losses(data)["components"], -(moves + measurements).sum() / (20 * 6))


@pytest.mark.parametrize("dt", [None, [1.0, 0.5, 0.0, 1.0, 2.0]])
def test_all_rows_at_once_equal_one_after_another(dt, monkeypatch):
    def f(x, u, last_u, dt, t):
        return x + dt * (u - last_u - x.sin()) + t.cos()

    system = linear(f=f, h=lambda x, t: x[..., :1] * t, input_dim=1, inputs=ti.Gaussian(0.0, 1.0))
    data = replace(runs_of(system, 4, 5, dt=dt and double(dt)), lengths=torch.tensor([5, 2, 5, 3]))
    data.y[0, 1] = torch.nan
    module = ti.DifferentiablePF(system, correct_sensor=True).fit_scaling(data)
    at_once = module.part_losses(data)["components"]
    monkeypatch.setattr(forward_base, "_all_steps", lambda *_: None)
    assert_close(at_once, module.part_losses(data)["components"])


def test_partial_labels_give_finite_gradients():
    data = runs_of(linear(), 6, 6)
    data.x[torch.rand(6, 6, 2) < 0.4] = torch.nan
    module = ti.DifferentiablePF(linear(), latent_dim=1).fit_scaling(data)
    module.part_losses(data)["components"].backward()
    assert all(p.grad.isfinite().all() for p in module.proposal.parameters())


def test_without_labels_the_scales_come_from_the_systems_own_filter():
    system = linear(f=lambda x: 0.5 * x + 50, h=[[1.0, 0.0], [0.0, 1.0]], prior=ti.Gaussian([100.0, 100.0], 1.0))
    module = ti.DifferentiablePF(system).fit_scaling(ti.Trajectories(y=runs_of(system, 10, 10).y))
    assert_close(module.offset.mean, 100.0, atol=0.5)


@pytest.mark.parametrize("with_system", [False, True])
def test_losses_measure_errors_against_a_plain_guess_and_not_the_size_of_the_state(with_system):
    system = random_walk(prior=ti.Gaussian([500.0], 100.0**2), process_noise=0.01, sensor_noise=4.0)
    module = ti.DifferentiablePF(system) if with_system else ti.DifferentiablePF(state_dim=1, measurement_dim=1)
    data = runs_of(system, 100, 10)
    expected = error(ti.KF(system), data) if with_system else 2.0
    assert_close(module.double()._error_scale(as_forward_runs(module, data)), expected, rtol=0.1)


@pytest.mark.parametrize("cls", BOTH)
@torch.no_grad()
def test_an_angle_may_turn_without_end(cls):
    turning = {"f": lambda x: x + 0.9, "process_noise": 0.05, "sensor_noise": 0.1, "angles": [0], "sensor_angles": [0]}
    system = random_walk(**turning, prior=ti.Gaussian([3.0], 0.1))
    data = runs_of(system, 4, 30)
    out = cls(system, 1000).fit_scaling(data)(data.y)
    assert_close(system.space.wrap(out.mean - data.xhat), 0.0, atol=0.1)
    assert out.mean.abs().max() <= math.pi


@pytest.mark.parametrize("with_system", [False, True])
@pytest.mark.parametrize("cls", BOTH)
def test_shift_moves_the_mean_alone(cls, with_system):
    data = runs_of(linear(), 3, 4)
    module = cls(linear()) if with_system else cls(state_dim=2, measurement_dim=1, proposal=ti.learned.MixtureProposal)
    module.double().fit_scaling(data)
    belief, offset = module.step(module.init(3), data.y[:, 0], ti.Step(1)), torch.randn(3, 2).double()
    before, after = module.estimate(belief), module.estimate(module.shift(belief, offset))
    assert_close(after.mean, before.mean + offset)
    assert_close(after.cov, before.cov)
    assert_close(module.mean(belief), before.mean)


@pytest.mark.parametrize("inverse", [ti.InversePF, ti.InverseEnKF])
@torch.no_grad()
def test_assuming_one_with_the_true_system_gives_the_inverse_kalman_filter(inverse):
    system = linear()
    attacker = ti.DifferentiableEnKF(system, 150).fit_scaling(runs_of(system, 30, 6, 1))
    data = ti.simulate(system, attacker, 2, 5, seed=0)
    out, exact = inverse(system, attacker, 300)(data.x, data.a), ti.InverseKF(system)(data.x, data.a)
    assert ((out.mean - exact.mean) / exact.std).abs().mean() < 0.15


def test_far_from_the_training_states_the_correction_fades_and_the_noise_grows():
    system = random_walk(f=[[0.5]], process_noise=0.01, prior=ti.Gaussian([0.0], 0.01))
    module = ti.DifferentiableEnKF(system, 2000).fit_scaling(
        runs_of(random_walk(f=[[0.0]], process_noise=0.05), 50, 10)
    )
    torch.nn.init.ones_(module.proposal.correction.polynomial)
    module.proposal.correction.whitening.mul_(1e5)  # as if every state were far away
    out = module(torch.full((1, 1, 1), torch.nan).double())
    assert out.mean.abs() < 0.05
    assert 0.5 < out.std < 0.9  # three times the misfit of about 0.23, where the model alone has 0.11


@pytest.mark.parametrize(
    "make",
    [
        lambda: ti.DifferentiablePF(ti.systems.LorenzTaylor(order=2), 8, correct_sensor=True),
        lambda: ti.DifferentiableEnKF(ti.learnable(ti.systems.LorenzTaylor(), ["sensor_noise"]), members=8),
        lambda: ti.DifferentiablePF(state_dim=3, measurement_dim=3, proposal=partial(ti.learned.FlowProposal, width=4)),
    ],
)
def test_a_checkpoint_gives_the_same_estimates(make, tmp_path):
    data = runs_of(ti.systems.LorenzTaylor(), 4, 5)
    module = make().fit_scaling(data).eval()
    for parameter in module.parameters():
        parameter.data.add_(0.01)
    ti.save(module, tmp_path / "own.ckpt")
    assert_same(ti.load(tmp_path / "own.ckpt")(data.y, generator=seeded()), module(data.y, generator=seeded()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a system, or else state_dim"),
        ({"system": 3}, "give state_dim= and measurement_dim= by name"),
        ({"state_dim": 2, "measurement_dim": 0}, "measurement_dim"),
        ({"state_dim": 2, "measurement_dim": 1, "correct_sensor": True}, "correct_sensor needs a system"),
        ({"state_dim": 2, "measurement_dim": 1, "proposal": ti.learned.CorrectedProposal}, "to have a system"),
        ({"system": linear(), "state_dim": 3}, "state_dim is 3, but the system's is 2"),
        ({"system": linear(), "angles": [0]}, "Set them in the system"),
        ({"system": linear(), "readout": True}, "readout has no place"),
        ({"system": linear(), "observation": ti.learned.KnownObservation}, "a part for inverse filters"),
        ({"system": linear(), "proposal": partial(ti.learned.CorrectedProposal, degree=99)}, "5,050 terms"),
        ({"system": linear(sensor_noise=0.0)}, "singular"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ti.InputError, match=message):
        ti.DifferentiablePF(**arguments)


def test_messages_speak_of_x_and_y():
    module, data = ti.DifferentiablePF(state_dim=2, measurement_dim=1).double(), runs_of(linear(), 3, 4)
    with pytest.raises(ti.InputError, match=r"^y has 2 components"):
        module.fit_scaling(replace(data, y=data.x))
    with pytest.raises(ti.InputError, match=r"needs the labels x\."):
        module.part_losses(ti.Trajectories(y=data.y))
    with pytest.raises(ti.InputError, match="needs the measurements y"):
        module.fit_scaling(replace(data, y=None))


@pytest.mark.slow
@pytest.mark.parametrize("complete", [True, False])
def test_by_default_the_parts_of_a_correction_train_first_on_complete_labels(complete, tmp_path):
    data = runs_of(linear(), 20, 4)
    data.x[:, 2] = data.x[:, 2] if complete else torch.nan
    ti.train(ti.DifferentiablePF(linear(), 8), data, tmp_path, max_steps=2)
    assert (tmp_path / "pretrain").exists() == complete


@pytest.mark.slow
def test_with_no_model_it_approaches_the_kalman_filter():
    system = linear()
    module = taught(
        ti.DifferentiablePF(None, 300, state_dim=2, measurement_dim=1, latent_dim=0, memory_dim=8).double(),
        runs_of(system, 600, 20),
        300,
    )
    test = runs_of(system, 100, 20, 1)
    assert error(module, test) < 1.06 * error(ti.KF(system), test)


@pytest.mark.slow
def test_with_no_model_it_follows_an_angle_round_the_circle():
    turning = {"f": lambda x: x + 0.5, "process_noise": 0.02, "sensor_noise": 0.2, "angles": [0], "sensor_angles": [0]}
    system = random_walk(**turning, prior=ti.Gaussian([0.0], 0.1))
    settings = {"state_dim": 1, "measurement_dim": 1, "angles": [0], "measurement_angles": [0], "latent_dim": 0}
    module = taught(ti.DifferentiablePF(None, 300, **settings, memory_dim=8).double(), runs_of(system, 300, 30), 300)
    test = runs_of(system, 50, 30, 1)
    assert error(module, test) < 1.2 * error(ti.EKF(system), test)


@pytest.mark.slow
def test_labels_correct_the_dynamics_the_sensor_and_the_noises():
    system, crude = linear(), linear(f=[[0.5, 0.0], [0.0, 0.5]], h=[[0.6, 0.0]], process_noise=0.02, sensor_noise=2.0)
    module = taught(ti.DifferentiableEnKF(crude, 300, correct_sensor=True), runs_of(system, 600, 20), 200)
    test = runs_of(system, 100, 20, 1)
    best = error(ti.KF(system), test)
    assert error(ti.KF(crude), test) > 1.4 * best
    assert error(module, test) < 1.04 * best


@pytest.mark.slow
@pytest.mark.parametrize("cls", BOTH)
def test_the_likelihood_alone_recovers_a_bias(cls):
    system, crude = random_walk(f=lambda x: 0.7 * x + 1, process_noise=0.2), random_walk(f=[[0.7]], process_noise=0.2)
    data, test = ti.Trajectories(y=runs_of(system, 400, 12).y), runs_of(system, 200, 12, 1)
    module = cls(crude, 100).fit_scaling(data)
    fitted(module, lambda: -module(data.y[torch.randint(400, (24,))]).log_likelihood.mean(), 70, 0.03)
    shift = module.proposal.correction(test.x, test.x[..., :0], ti.Step(1)).shift
    assert_close(shift.mean(), 1.0, atol=0.1)
    assert error(module, test) < 1.1 * error(ti.EKF(system), test)


@pytest.mark.slow
def test_the_correction_holds_on_the_half_of_the_attractor_that_training_hardly_saw():
    system, crude = ti.systems.LorenzTaylor(), ti.systems.LorenzTaylor(order=2)
    module = taught(ti.DifferentiableEnKF(crude), runs_of(system, 300, 100), 300, lr=0.01)
    x, at = ti.simulate(system, ti.EnKF(system, 10), 2, 1000, seed=1).x[:, 200:], ti.Step(1)
    missing = system.dynamics.expected(x, at) - crude.dynamics.expected(x, at)
    left = missing - module.proposal.correction(x, x[..., :0], at).shift
    assert left.norm() < 0.5 * missing.norm()
