"""Grey-box learning: marking numbers, and recovering them without labels."""

import copy

import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, random_walk, seeded
from torchinv.resampling import StopGradient, Systematic
from torchinv.systems import Growth, Linear3, Lorenz96


def fit(module, *sequences, steps, lr, batch_size=None):
    optimizer = torch.optim.Adam(module.parameters(), lr, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        runs = torch.randperm(len(sequences[0]))[:batch_size]
        (-module(*(sequence[runs] for sequence in sequences)).log_likelihood.mean()).backward()
        optimizer.step()
        schedule.step()
    return ti.learned_values(module)


def nudge(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(torch.randn_like(parameter) * 0.2)


def test_marked_numbers_act_like_the_same_numbers_given_plainly():
    starts = {"f": None, "sensor_noise": 7.0, "process_noise": 2.0, "prior.mean": None, "action_noise.mean": 1.0}
    system = ti.learnable(Linear3(process_noise=torch.eye(3)).double(), starts)
    assert_close(ti.learned_values(system)["process_noise"], 2 * torch.eye(3))
    nudge(system)
    now = ti.learned_values(system)
    plain = Linear3(
        f=now["f"],
        sensor_noise=now["sensor_noise"],
        process_noise=now["process_noise"],
        prior=ti.Gaussian(now["prior.mean"], 1.0),
        action_noise=ti.Gaussian(now["action_noise.mean"], 5.0),
    )
    data = ti.simulate(plain, ti.KF(plain), 2, 5, seed=0)
    assert_same(ti.InverseKF(system)(data.x, data.a), ti.InverseKF(plain)(data.x, data.a))
    assert_same(copy.deepcopy(ti.KF(system))(data.y), ti.KF(plain)(data.y))


def test_variances_stay_positive():
    system = ti.learnable(Linear3(process_noise=torch.eye(3)).double(), ["process_noise", "sensor_noise"])
    with torch.no_grad():
        for parameter in system.parameters():
            parameter.fill_(-3.0)
    values = ti.learned_values(system)
    assert values["sensor_noise"] > 0
    assert torch.linalg.eigvalsh(values["process_noise"]).min() > 0


def test_a_constant_of_two_functions_is_one_parameter():
    system = random_walk(f=lambda x, c: c * x, h=lambda x, c: x + c, constants={"c": 0.5})
    ti.learnable(system, {"c": 2.0})
    nudge(system)
    c, x = ti.learned_values(system)["c"], torch.ones(1).double()
    assert len(list(system.parameters())) == 1
    assert_close(system.dynamics.expected(x, ti.Step(1)), c)
    assert_close(system.sensor.expected(x, ti.Step(1)), 1 + c)


def test_the_assumed_filter_can_have_its_own_numbers():
    names = {"sensor_noise": 3.0, "growth": 20.0, "assumed": {"sensor_noise": 9.0, "inflation": 1.1}}
    system = Growth().double()
    inverse = ti.learnable(ti.InverseEnKF(system, ti.EnKF(system, 8), 8), names)
    nudge(inverse)
    now = {name: float(value) for name, value in ti.learned_values(inverse).items()}
    believed = Growth(growth=now["growth"], sensor_noise=now["assumed.sensor_noise"]).double()
    attacker = ti.EnKF(believed, 8, inflation=now["assumed.inflation"])
    plain = ti.InverseEnKF(Growth(growth=now["growth"], sensor_noise=now["sensor_noise"]).double(), attacker, 8)
    data = ti.simulate(believed, attacker, 2, 5, seed=0)
    out = inverse(data.x, data.a, generator=seeded())
    assert_same(out, plain(data.x, data.a, generator=seeded()))
    assert all(g != 0 for g in torch.autograd.grad(out.log_likelihood.sum(), list(inverse.parameters())))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["sensor_nose"], "Cannot learn 'sensor_nose'.*sensor_noise"),
        (["assumed.f"], "needs a filter that assumes another"),
        ({"f": None, "sensor_noise": 0.0}, "positive"),
        ({"sensor_noise": [1.0, 2.0]}, r"shape \(\)"),
        ({"f": "big"}, "must be numbers"),
        (3, "Name what to learn"),
    ],
)
def test_bad_marks_change_nothing(names, message):
    system = Linear3()
    with pytest.raises(ti.InputError, match=message):
        ti.learnable(system, names)
    assert not list(system.parameters())


def test_marking_twice_is_refused():
    with pytest.raises(ti.InputError, match="already learnable"):
        ti.learnable(ti.learnable(Linear3(), "f"), "f")


def test_the_particle_filters_score_is_the_kalman_filters():
    data = ti.simulate(Linear3(), ti.KF(Linear3()), 10, 10, seed=0)
    system = ti.learnable(Linear3(), {"sensor_noise": 10.0, "action_noise": 2.0})

    def score(inverse):
        return torch.stack(torch.autograd.grad(inverse(data.x, data.a).log_likelihood.sum(), list(system.parameters())))

    inverse = ti.InversePF(system, ti.KF(system), 400, resampler=StopGradient(Systematic()))
    exact, scores = score(ti.InverseKF(system)), torch.stack([score(inverse) for _ in range(20)])
    error = scores.std(0) / len(scores) ** 0.5
    assert ((scores.mean(0) - exact).abs() < 3 * error).all()
    assert (error < 0.03 * exact.abs()).all()


@pytest.mark.parametrize(
    "make",
    [
        ti.InverseEKF,
        ti.InverseUKF,
        lambda system: ti.InversePF(system, ti.KF(system), 30, resampler=StopGradient(Systematic())),
    ],
    ids=["iekf", "iukf", "ipf"],
)
def test_the_actions_alone_reveal_the_sensor_noise(make):
    system = random_walk(f=[[0.7]], sensor_noise=2.0).float()
    data = ti.simulate(system, ti.KF(system), 300, 8, seed=0)
    inverse = make(ti.learnable(random_walk(f=[[0.7]]).float(), {"sensor_noise": 10.0}))
    assert_close(fit(inverse, data.x, data.a, steps=16, lr=0.4)["sensor_noise"], 2.0, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [ti.InverseKF, lambda system: ti.InverseEnKF(system, ti.KF(system), 50)], ids=["ikf", "ienkf"]
)
def test_linear3s_sensor_noise_is_recovered_from_five_times_off(make):
    """It takes this many actions, because the attacker's noise is a small part of their variance."""
    data = ti.simulate(Linear3(), ti.KF(Linear3()), 10_000, 10, seed=0)
    inverse = make(ti.learnable(Linear3(), {"sensor_noise": 10.0}))
    assert_close(fit(inverse, data.x, data.a, steps=30, lr=0.25, batch_size=500)["sensor_noise"], 2.0, rtol=0.1)


def test_the_enkf_recovers_the_forcing_of_lorenz_96():
    system = Lorenz96(states=10, prior=ti.Gaussian([2.0] * 10, 4.0))
    y = ti.simulate(system, ti.EnKF(system, 5), 6, 20, seed=0).y
    forward = ti.EnKF(ti.learnable(system, {"forcing": 4.0}), 40, inflation=1.02, sampled_gain=False)
    assert_close(fit(forward, y, steps=16, lr=0.25)["forcing"], 8.0, rtol=0.05)


def test_marking_a_copy_leaves_the_original_alone():
    system = ti.learnable(Growth(), ["decay"])
    y = torch.ones(1, 3, 1)
    before = ti.EKF(system)(y)
    ti.learnable(copy.deepcopy(system), {"growth": 1.0})
    assert_same(ti.EKF(system)(y), before)


@pytest.mark.parametrize("cls", [ti.InverseGSEKF, ti.InverseGSPF])
def test_gaussian_sums_use_the_assumed_filters_own_numbers(cls):
    inverse = ti.learnable(cls(Growth()), ["assumed.sensor_noise"])
    inverse(torch.ones(1, 3, 1), torch.ones(1, 3, 1)).log_likelihood.sum().backward()
    assert [bool(parameter.grad) for parameter in inverse.parameters()] == [True]
