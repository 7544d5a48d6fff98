"""The KF and the I-KF over many rows at once, against the loop and against statsmodels."""

import math
import warnings

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from torch import nn

import torchinv as ti
from helpers import assert_close, double, random_walk
from torchinv.core import parallel
from torchinv.core.piecewise import Piecewise

RUNS, STEPS = 3, 41
F, H = double([[0.9, 0.4], [-0.2, 0.7]]), double([[1.0, 0.5], [0.0, 1.0]])
VELOCITY = [[1.0, 1.0], [0.0, 1.0]]
TABLE = 1 + 0.1 * torch.arange(200.0).sin().double()


def plane(**overrides):
    prior = ti.Gaussian([1.0, -1.0], [[2.0, 0.3], [0.3, 1.0]])
    noises = {"process_noise": [[1.0, 0.2], [0.2, 0.5]], "sensor_noise": [0.5, 2.0], "action_noise": 0.3}
    return ti.System(**({"f": F, "h": H, "g": [[1.0, -0.5]], "prior": prior} | noises | overrides)).double()


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def data_for(module, runs=RUNS, steps=STEPS, missing=0.2):
    *known, observed = (draw(runs, steps, dim).to(module.zeros()) for dim in module._data_dims().values())
    return *known, torch.where(torch.rand(observed.shape) < missing, torch.nan, observed)


def results(module, data, **options):
    """The estimate, the gradients of a function of all of it, and how many rows went through the loop."""
    data = [part.clone().requires_grad_() for part in data]
    looped, sweep = [], parallel.sweep

    def counting(module, belief, rows, *others):
        rows = list(rows)
        looped.extend(rows)
        return sweep(module, belief, rows, *others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "sweep", counting)
        patch.setattr("torchinv.core.filter_base.sweep", counting)
        out = module(*data, **options)
    loss = out.log_likelihood.sum() + out.mean.sin().sum() + (0 if out.cov is None else out.cov.atan().sum())
    return out, torch.autograd.grad(loss, [*data, *module.parameters()], materialize_grads=True), len(looped)


def check(module, data, looped=(0,), tolerance=1e-9, **options):
    out, gradients, count = results(module, data, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "MIN_ROWS", 10**9)
        expected, expected_gradients, _ = results(module, data, **options)
    assert count in looped
    with torch.no_grad():
        plain = module(*data, **options)
    for name in ("mean", "cov", "log_likelihood"):
        for found in (out, plain):
            torch.testing.assert_close(getattr(found, name), getattr(expected, name), atol=tolerance, rtol=tolerance)
    torch.testing.assert_close(gradients, expected_gradients, atol=100 * tolerance, rtol=100 * tolerance)
    return out


both = pytest.mark.parametrize("kind", [ti.KF, ti.InverseKF])
slow_inverse = pytest.mark.parametrize("kind", [ti.KF, pytest.param(ti.InverseKF, marks=pytest.mark.slow)])


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_a_long_run_in_several_blocks_matches_statsmodels(dim, monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK_WORK", 1500 * parallel._work(1, 1, max(dim, 2)))
    f, h, root = 0.95 * torch.linalg.qr(draw(dim, dim))[0], draw(2, dim), draw(dim, dim)
    q, r = root @ root.T, double([[1.0, 0.4], [0.4, 2.0]])
    module = ti.KF(ti.System(f, h, process_noise=q, sensor_noise=r, prior=ti.Gaussian([0.0] * dim, 1.0)))
    (y,) = data_for(module, 1, 4001)
    out, _, looped = results(module, [y])
    matrices = {"design": h, "obs_cov": r, "transition": f, "selection": torch.eye(dim), "state_cov": q}
    peer = KalmanFilter(2, dim, tolerance=0, **{name: part.double().numpy() for name, part in matrices.items()})
    peer.bind(y[0].numpy())
    peer.initialize_known(np.zeros(dim), (f @ f.T + q).numpy())
    expected = peer.filter()
    assert looped == 0
    assert_close(out.mean[0], expected.filtered_state.T)
    assert_close(out.cov[0], expected.filtered_state_cov.transpose(2, 0, 1))
    assert_close(out.log_likelihood, expected.llf, 1e-7)


@slow_inverse
@pytest.mark.parametrize(("missing", "truncate"), [(0.0, None), (0.2, None), (0.0, 1), (0.2, 1)])
def test_ragged_runs_in_several_blocks(kind, missing, truncate, monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK_WORK", 1)
    module = ti.learnable(kind(plane()), ["f", "h", "process_noise", "sensor_noise", "prior.cov", "prior.mean"])
    check(module, data_for(module, missing=missing), lengths=[38, 5, 20], truncate=truncate, keep_cov=bool(missing))


VARYING = {
    "inputs": {
        "f": lambda x, u, last_u: (1 + 0.1 * u.tanh()) * x @ F.T + last_u,
        "h": lambda x, u: x @ H.T * u + u,
        "sensor_noise": lambda u: torch.diag_embed(1 + u.square().expand(*u.shape[:-1], 2)),
        "input_dim": 1,
    },
    "time": {
        "f": lambda x, t, dt: x @ F.T * (-dt).exp() + t.sin(),
        "process_noise": lambda dt: H @ H.T * dt[..., None],
    },
    "continuous": {"f": lambda x: x @ F.T - x, "substeps": 1, "dt": 2.0},
    "k": {"f": lambda x, k: x @ F.T * k.cos(), "sensor_noise": lambda k: (2 + k.sin()) * torch.eye(2)},
    "k as an index": {"h": lambda x, k: x * TABLE[int(k)], "g": lambda x, k: x[..., :1] if k > 9 else x[..., 1:]},
}


@slow_inverse
@pytest.mark.parametrize("name", VARYING)
def test_models_that_vary(kind, name):
    module, options = ti.learnable(kind(plane(**VARYING[name])), ["prior.cov"]), {}
    if name == "inputs":
        options["u"] = draw(RUNS, 20, 1)
    if name in ("time", "continuous"):
        options["dt"] = torch.rand(RUNS, 20, dtype=torch.float64) * (torch.rand(RUNS, 20) > 0.1)
    check(module, data_for(module, steps=20), **options)


@pytest.mark.parametrize("truncate", [None, 1])
@pytest.mark.parametrize("steady", [False, True])
def test_perfect_actions_and_a_known_start(steady, truncate):
    system = random_walk(sensor_noise=40.0, action_noise=nn.Parameter(torch.tensor(0.0)))
    module = ti.InverseKF(system, ti.KF(system, steady=steady), prior=ti.Gaussian(0.0, 0.0))
    module = ti.learnable(module, ["sensor_noise", "process_noise"])
    data = data_for(module)
    out, gradients, looped = results(module, data, truncate=truncate)
    assert looped == 0
    assert (out.std < 1e-12)[~data[1].isnan()].all()
    # The loop's square roots have no slope at a variance of zero, so it is given a tiny one.
    system.action.noise.cov.data += 1e-13
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "MIN_ROWS", 10**9)
        expected, expected_gradients, _ = results(module, data, truncate=truncate)
    assert_close(out.log_likelihood, expected.log_likelihood, rtol=1e-8)
    torch.testing.assert_close(gradients, expected_gradients, atol=1e-6, rtol=1e-6)


def test_a_tiny_variance_survives_beside_a_perfect_sensor():
    module = ti.KF(plane(h=torch.eye(2), sensor_noise=[0.0, 1e-13]))
    out, _, looped = results(module, data_for(module, missing=0.0))
    assert looped == 0
    assert_close(out.cov, [[0.0, 0.0], [0.0, 1e-13]], 1e-20)


@pytest.mark.slow
def test_first_and_second_derivatives_match_differences():
    x, a = data_for(ti.InverseKF(plane()), runs=2, steps=17)

    def log_likelihood(numbers):
        f, q, r = numbers[0] * F, numbers[1] * H @ H.T, numbers[2:]
        system = plane(f=f, process_noise=q, sensor_noise=r)
        return ti.InverseKF(system, steady=True)(x, a).log_likelihood.sum()

    numbers = double([0.9, 1.2, 0.7, 1.5]).requires_grad_()
    assert torch.autograd.gradcheck(log_likelihood, numbers, fast_mode=True)
    assert torch.autograd.gradgradcheck(log_likelihood, numbers, fast_mode=True)


@pytest.mark.slow
@both
def test_the_gradient_of_a_long_run_matches_differences(kind):
    data = data_for(kind(ti.systems.Linear3().double()), runs=1, steps=2500)

    def log_likelihood(noises):
        return kind(ti.systems.Linear3(process_noise=noises[:3], sensor_noise=noises[3:]))(*data).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, double([0.9, 1.2, 0.7, 1.5, 2.0]).requires_grad_(), fast_mode=True)


HARD = {  # a system, and how many rows the loop may take
    "wide prior": ({"f": VELOCITY, "h": [[1.0, 0.0]], "sensor_noise": 1.0, "prior": ti.Gaussian([0, 0], 1e11)}, 10),
    "infinite prior": ({"prior": ti.Gaussian([0, 0], math.inf), "inverse_prior": ti.Gaussian([0, 0], 1e18)}, 10),
    "infinite noise": ({"sensor_noise": [1.0, math.inf]}, 0),
    "no process noise": ({"process_noise": 0.0}, 0),
    "one perfect sensor": ({"sensor_noise": [0.0, 1.0]}, 0),
    "arma": ({"f": [[0.5, 1], [0, 0]], "h": [[1, 0]], "process_noise": [[1, 0.3], [0.3, 0.09]], "sensor_noise": 0}, 41),
    "twin perfect sensors": ({"h": [[1.0, 0.0], [1.0, 0.0]], "sensor_noise": 0.0}, 41),
    "noise behind a perfect sensor": (
        {"f": VELOCITY, "h": [[1.0, 0.0]], "process_noise": [0.0, 1.0], "sensor_noise": 0.0},
        41,
    ),
    "unseen wide direction": (
        {"f": [[1, 0], [0, 1]], "h": [[1, 1]], "sensor_noise": 1.0, "prior": ti.Gaussian([0, 0], 1e14)},
        41,
    ),
}


@pytest.mark.slow
@both
@pytest.mark.parametrize("name", HARD)
def test_hard_models(kind, name):
    overrides, most = HARD[name]
    module = kind(plane(**overrides))
    assert check(module, data_for(module, runs=2, missing=0.0), range(most + 1), 1e-8).finite.all()


@slow_inverse
def test_the_scan_resumes_after_rows_that_need_the_loop(kind):
    sharpness = torch.where(torch.arange(120) == 30, 1e12, 1.0).double()
    system = plane(process_noise=lambda u: (u[..., None] - 1) * torch.ones(2, 2) + torch.eye(2), input_dim=1)
    module = kind(system)
    data, u = data_for(module, runs=1, steps=120, missing=0.0), sharpness[None, :, None]
    check(module, data, range(1, 41), u=u, truncate=1)


@both
def test_float32_gets_the_digits_of_float64(kind):
    def module():
        prior = ti.Gaussian([0.0, 0.0], 1e5)
        noises = {"process_noise": 1e-4, "sensor_noise": 0.01, "action_noise": 0.01}
        return kind(ti.System(VELOCITY, [[1.0, 0.0]], [[1.0, 0.0]], prior=prior, **noises))

    data = data_for(module(), steps=100)
    (out, _, looped), expected = results(module(), data), module().double()(*(part.double() for part in data))
    assert looped <= 40
    for name in ("mean", "cov", "log_likelihood"):
        assert getattr(out, name).dtype == torch.float32
        assert_close(getattr(out, name), getattr(expected, name), 1e-4, 1e-4)


def test_divergence_is_reported_at_the_same_step(monkeypatch):
    module, y, messages = ti.KF(random_walk(f=[[1e6]])), torch.full((2, 40, 1), torch.nan).double(), []
    y[0] = 1.0
    for rows in (parallel.MIN_ROWS, 10**9):
        monkeypatch.setattr(parallel, "MIN_ROWS", rows)
        with pytest.warns(ti.DivergenceWarning, match="1 of 2 runs") as caught:
            assert module(y).finite[0].all()
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]


def test_what_is_not_the_plain_recursion_keeps_its_steps():
    class Forgetful(ti.KF):
        def step(self, belief, y, at):
            return super().step(belief._replace(cov=2 * belief.cov), y, at)

    class Named(ti.KF):
        def __init__(self):
            super().__init__(random_walk())

    system, robust = random_walk(), {"correntropy": ti.Correntropy(2.0)}
    saturating = random_walk(h=lambda x: x.clamp(-20, 20))
    modules = [Forgetful(system), ti.InverseKF(system, Forgetful(system)), ti.KF(system, **robust)]
    modules += [ti.InverseKF(system, ti.KF(system, **robust)), ti.KF(random_walk(angles=[0])), ti.KF(saturating)]
    for module in modules:
        assert results(module, [30 + part for part in data_for(module, steps=16)])[2] == 16
    assert results(Named(), data_for(Named()))[2] == 0
    assert results(Named(), data_for(Named()), truncate=5)[2] == STEPS


@both
def test_pieces_continue_where_the_last_one_stopped(kind):
    module = kind(plane(f=lambda x, k, t: x @ F.T * k.cos() + t))
    data, pieces = data_for(module, steps=45), Piecewise(module, None)
    means = [pieces(*(part[:, rows] for part in data)).mean for rows in (slice(20), slice(20, 25), slice(25, 45))]
    assert_close(torch.cat(means, 1), module(*data).mean)


def test_torch_func_can_transform_a_long_call():
    module = ti.KF(random_walk())
    (y,) = data_for(module, steps=16, missing=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = torch.func.grad(lambda y: module(y).log_likelihood.sum())(y)
    assert_close(found, torch.autograd.grad(module(y.requires_grad_()).log_likelihood.sum(), y)[0])
