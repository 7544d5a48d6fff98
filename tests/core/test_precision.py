"""Wide priors, ignored sensors and invalid covariances. test_random_models.py has the same on random models."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.tests.results.results_kalman_filter import uc_uni
from torch import nn

import exact
import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded
from torchinv.core.factor import Factor
from torchinv.core.precision import factored, is_widened

pytestmark = pytest.mark.filterwarnings("error::torchinv.AccuracyWarning")

F, H, Q = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]]), 0.01 * np.array([[1 / 3, 0.5], [0.5, 1.0]])
STEPS = 12
Y = (40 + 0.5 * np.arange(STEPS) + np.random.default_rng(0).normal(size=STEPS))[None, :, None].astype(np.float32)


def tracker(variance, **overrides):
    parts = {"f": lambda x, move: x @ move.T, "h": H, "g": H, "constants": {"move": F}, "initial": [40.0, 0.5]}
    noises = {"process_noise": Q, "sensor_noise": 1.0, "action_noise": 0.25}
    return ti.System(**(parts | noises | {"prior": ti.Gaussian([0.0, 0.0], variance)} | overrides))


def exactly(variance):
    return exact.Linear([F] * STEPS, [Q] * STEPS, H, np.eye(1), H, np.eye(1) / 4, np.zeros(2), variance * np.eye(2))


@pytest.mark.parametrize("make", [ti.KF, ti.UKF])
def test_clarks_model_has_its_published_likelihood_in_float32(make):
    trend, cycle, drift, first, second = uc_uni["parameters"]
    f = [[1, 0, 0, 1], [0, first, second, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    noises = {"process_noise": [trend**2, cycle**2, 0, drift**2], "sensor_noise": 0.0}
    module = make(ti.System(f, [[1, 1, 0, 0]], **noises, prior=ti.Gaussian([0.0] * 4, 100.0)))
    y = np.log(np.array(uc_uni["data"], np.float32))[None, :, None]
    out = module(y)
    assert_close(out.log_likelihood - module(y[:, : uc_uni["start"]]).log_likelihood, uc_uni["loglike"], atol=2e-3)
    assert_close(out.mean[0, -1, 0], uc_uni["states"][-1][0], atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variance", [1e4, 1e12, 1e30, 1e60])
@pytest.mark.parametrize("make", [ti.KF, ti.UKF, partial(ti.GSEKF, components=1)])
def test_a_huge_prior_gives_the_exact_estimates_and_likelihood(make, variance, dtype):
    out, right = make(tracker(variance).to(dtype))(Y), exact.kalman(exactly(variance), Y[0].astype(float))
    assert_close(out.mean[0, 1:], right.mean[1:], atol=1e-3)
    assert_close(out.cov[0, 1:], right.cov[1:], atol=1e-4)
    assert_close(out.log_likelihood, right.log_likelihood, atol=1e-3)
    assert out.std[0, 0, 1] > 50


def test_an_infinite_prior_is_the_exact_diffuse_filter_of_statsmodels():
    peer = KalmanFilter(1, 2, design=H, transition=F, selection=np.eye(2), state_cov=Q, obs_cov=np.eye(1))
    peer.bind(Y[0].astype(float))
    peer.initialize_diffuse()
    right, out = peer.filter(), ti.KF(tracker(math.inf))(Y)
    assert_close(out.mean[0, 1:], right.filtered_state.T[1:], atol=1e-4)
    assert_close(out.log_likelihood, right.llf, atol=1e-3)


def test_a_component_that_nothing_observes_stays_unknown_and_leaves_the_others_alone():
    noises = {"process_noise": 1.0, "sensor_noise": 1.0}
    out = ti.KF(ti.System(np.eye(2), H, **noises, prior=ti.Gaussian([0.0, 3.0], [1.0, math.inf])))(Y)
    alone = ti.KF(random_walk())(Y)
    assert_close(out.mean[..., :1], alone.mean, atol=1e-4)
    assert_close(out.log_likelihood, alone.log_likelihood, rtol=1e-5)
    assert out.std[..., 1].min() > 1e6


SAMPLED = {
    "EnKF": lambda system: ti.EnKF(system, 2000),
    "InversePF": lambda system: ti.InversePF(system, ti.KF(system), 2000),
    "InverseEnKF": lambda system: ti.InverseEnKF(system, ti.KF(system), 2000),
    "InverseKF": ti.InverseKF,
    "InverseUKF": ti.InverseUKF,
}


@pytest.mark.parametrize("name", SAMPLED)
def test_every_family_takes_an_infinite_prior(name):
    system = tracker(math.inf)
    data, module = ti.simulate(system, ti.KF(system), 1, STEPS, seed=0), SAMPLED[name](system)
    sequences = (data.y,) if name == "EnKF" else (data.x, data.a)
    right = (exact.kalman if name == "EnKF" else exact.inverse_kalman)(
        exactly(1e40), *(s[0].double().numpy() for s in sequences)
    )
    out, std = module(*sequences, generator=seeded()), np.sqrt(right.cov[1:].diagonal(0, 1, 2))
    assert_close((out.mean[0, 1:] - double(right.mean[1:])) / double(std), 0.0, atol=0.25)
    assert_close(out.std[0, 1:] / double(std), 1.0, atol=0.15)


def test_a_simulation_refuses_to_start_from_an_infinite_variance():
    with pytest.raises(ti.InputError, match="initial="):
        ti.simulate(tracker(math.inf, initial=None), ti.KF(tracker(1.0)), 1, 3)
    with pytest.raises(ti.InputError, match="process_noise must be finite"):
        tracker(1.0, process_noise=[1.0, math.inf])


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize("make", [ti.UnknownInputKF, ti.InverseUnknownInputKF])
def test_unknown_input_filters_keep_their_precision(make, feedthrough):
    def system(variance):
        return ti.systems.Linear3Input(
            feedthrough=feedthrough, prior=ti.Gaussian([0.0] * 3, variance), initial=[1.0] * 3
        )

    data = ti.simulate(system(1e9), ti.UnknownInputKF(system(1e9)), 2, STEPS, seed=0)
    sequences = (data.y,) if make is ti.UnknownInputKF else (data.x, data.a)
    out, right = make(system(1e9))(*sequences), make(system(1e9).double())(*(part.double() for part in sequences))
    assert_close((out.mean - right.mean) / right.std, 0.0, atol=1e-2)
    assert_close(out.std / right.std, 1.0, atol=1e-2)
    assert out.input_cov.dtype == torch.float32


def driven(name):
    """A curved model on which the square roots have every option to get right."""
    continuous, noise = "continuous" in name, nn.Parameter(double([[0.3, 0.1], [0.1, 0.2]]))
    return ti.System(
        lambda x, u: (0 if continuous else x) + 0.3 * x.flip(-1).sin() + u,
        lambda x: x + 0.2 * x.flip(-1).tanh(),
        lambda xhat: xhat.sin(),
        process_noise=noise,
        sensor_noise=0.5,
        action_noise=0.4,
        prior=ti.Gaussian([0.5, -0.5], 1.0),
        input_dim=1,
        substeps=2 if continuous else None,
    )


CURVED = {name: getattr(ti, name) for name in ("SOEKF", "DEKF", "CQKF", "OneStepSOEKF", "UnknownInputEKF")}
CURVED |= {f"Inverse{name}": getattr(ti, f"Inverse{name}") for name in ("SOEKF", "UKF", "OneStepSOEKF", "GSEKF")}
CURVED |= {"UKF-continuous": ti.UKF, "UKF-negative": partial(ti.UKF, kappa=-0.5)}
CURVED |= {"CKF-robust": partial(ti.CKF, correntropy=ti.MixtureCorrentropy())}


@pytest.mark.parametrize("name", CURVED)
def test_a_step_on_square_roots_equals_the_plain_one_with_its_gradient(name):
    module, at = CURVED[name](driven(name)), ti.Step(1, u=torch.ones(3, 1).double())
    rows = torch.randn(4, 2, 3, 2, dtype=torch.float64)[:, : 1 + ("Inverse" in name)]
    rows[1, -1, 0, 0] = torch.nan

    def result(form):
        belief = module.init(3, seeded())
        for row in rows:
            belief = module.step(form(belief), *row, at)
        out = module.estimate(belief)
        return out, torch.autograd.grad(
            out.mean.sum() + out.cov.sum() + out.log_likelihood.sum(), [*module.parameters()]
        )

    (plain, plain_gradients), (wide, wide_gradients) = result(lambda belief: belief), result(factored)
    assert_same(wide, plain, atol=1e-7)
    assert_close(wide_gradients[0], plain_gradients[0], atol=1e-6)


def test_gradients_pass_through_a_wide_prior_in_float32():
    noise = nn.Parameter(torch.tensor(1.0))
    ti.KF(tracker(1e10, sensor_noise=noise))(Y).log_likelihood.backward()
    above, below = (
        exact.kalman(exactly(1e10)._replace(r=np.eye(1) * r), Y[0].astype(float)).log_likelihood for r in (1.001, 0.999)
    )
    assert_close(noise.grad, (above - below) / 0.002, atol=1e-3)


def test_an_online_belief_is_widened_only_while_it_must_be_and_reads_as_a_matrix():
    kf = ti.KF(tracker(1e10))
    belief = kf.step(kf.init(), [math.nan], ti.Step(1))
    belief = kf.step(kf.step(belief, [math.nan], ti.Step(2)), Y[0, 0], ti.Step(3))
    for k in range(4, 300):
        belief = kf.step(belief, [math.nan], ti.Step(k))
    assert isinstance(belief.cov, Factor)
    assert_close(belief.cov.diagonal() / torch.diagonal(kf.estimate(belief).cov), 1.0, atol=1e-6)
    assert torch.linalg.eigvalsh(belief.cov).min() > 0
    assert_close(1.1 * belief.cov + 1, 1.1 * (belief.cov + 0) + 1)
    belief = kf.step(belief, Y[0, 1], ti.Step(300))
    assert not is_widened(belief)
    assert belief.mean.dtype == belief.cov.dtype == torch.float32


def test_ragged_runs_truncation_and_recomputing_work_while_a_belief_is_widened():
    kf, y = ti.KF(tracker(1e12, sensor_noise=nn.Parameter(torch.tensor(1.0)))), np.repeat(Y, 2, 0)
    y[1, :3] = np.nan
    out = kf(y, lengths=[STEPS, 4], truncate=3, recompute=2)
    out.log_likelihood.sum().backward()
    assert_close(out.mean[0], kf(Y).mean[0], atol=1e-4)
    assert_close(out.mean[1, 3:, 0], float(Y[0, 3, 0]), atol=1e-3)
    assert kf.system.sensor.noise.cov.grad.isfinite()


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1e8, math.inf])
@torch.no_grad()
def test_compiled_steps_keep_their_precision(variance):
    kf, y = ti.UKF(tracker(variance)), torch.tensor(Y)
    y[:, :2] = torch.nan
    right, compiled = kf(y), copy.deepcopy(kf)
    compiled.compile(fullgraph=True, backend="eager")
    assert_close(compiled(y).mean[:, 3:], right.mean[:, 3:], atol=1e-3)
    step, belief = torch.compile(ti.KF(kf.system).step, fullgraph=True, backend="eager"), kf.init()
    for row in y[0]:
        belief = step(belief, row, ti.Step(1))
    assert_close(kf.estimate(belief).mean, right.mean[0, -1], atol=1e-3)
    assert_close(kf.estimate(belief).cov, right.cov[0, -1], atol=1e-4)


IGNORING = {name: getattr(ti, name) for name in ("KF", "UKF", "OneStepEKF", "GSEKF", "EnKF", "PF", "GPF")}


@pytest.mark.parametrize(
    "noise",
    [
        [1.0, math.inf],
        [[1.0, 0.0], [0.0, math.inf]],
        [1.0, 1e300],
        lambda k: torch.eye(2) * torch.tensor([1, math.inf]),
    ],
)
@pytest.mark.parametrize("name", IGNORING)
def test_an_infinite_sensor_noise_is_a_missing_measurement(name, noise):
    y = np.concatenate([Y - 40, np.full_like(Y, -9999)], -1)
    out = IGNORING[name](tracker(1.0, h=np.eye(2), sensor_noise=noise))(y, generator=seeded())
    y[..., 1] = np.nan
    assert_same(out, IGNORING[name](tracker(1.0, h=np.eye(2)))(y, generator=seeded()), atol=1e-3)


@pytest.mark.parametrize("make", [ti.InverseKF, ti.InverseUKF])
def test_an_inverse_filter_knows_that_the_attacker_ignores_such_a_sensor(make):
    data = ti.simulate(tracker(1.0), ti.KF(tracker(1.0)), 2, STEPS, seed=0)
    ignoring = tracker(1.0, h=np.eye(2), sensor_noise=[1.0, math.inf], g=np.eye(2), action_noise=[0.25, math.inf])
    assert_same(make(ignoring)(data.x, data.a.expand(-1, -1, 2)), make(tracker(1.0))(data.x, data.a), atol=1e-2)


@pytest.mark.parametrize("squared", ["f", "h"])
@pytest.mark.parametrize("make", [ti.UKF, ti.InverseUKF])
def test_a_negative_variance_from_a_negative_kappa_is_divergence(make, squared):
    def bowl(x):
        return torch.cat([x.square().sum(-1, keepdim=True), x[..., 1:]], -1)

    parts = {"f": np.eye(8), "h": np.eye(8), "g": np.eye(8), squared: bowl}
    system = random_walk(**parts, process_noise=0.01, prior=ti.Gaussian([0.0] * 8, 1.0))
    with pytest.warns(ti.DivergenceWarning, match="run 0 at step 1"):
        out = make(system, kappa=-5.0)(*[torch.ones(1, 1, 8)] * (1 + (make is ti.InverseUKF)))
    assert not out.finite.any()


@pytest.mark.parametrize("copies", [1, 600])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_an_invalid_covariance_is_not_finite(unit, copies):
    covs = [[[1, 1], [1, 1]], [[0, 0], [0, 1]], [[1, 0], [0, -1e-6]], [[1, 1.1], [1.1, 1]], [[0, 1e-3], [1e-3, 1]]]
    units = torch.tensor([unit, 1.0])
    out = ti.Estimate(torch.zeros(copies, 5, 2), (torch.tensor(covs) * units.outer(units)).repeat(copies, 1, 1, 1), 0)
    assert out.finite[-1].tolist() == [True, True, False, False, False]
    assert out.std[0, 2].isnan().tolist() == [False, True]


def test_the_invalid_covariance_of_a_users_own_filter_is_reported():
    class Shrinking(ti.EKF):
        def estimate(self, belief):
            return ti.Estimate(belief.mean, belief.cov - 0.63, belief.log_likelihood)

    with pytest.warns(ti.DivergenceWarning, match="run 0 at step 2"):
        Shrinking(random_walk())(torch.zeros(1, 3, 1))


@pytest.mark.parametrize("make", [ti.KF, ti.PF, ti.InverseKF])
def test_data_that_float32_cannot_resolve_are_refused_or_pointed_out(make):
    module = make(random_walk(sensor_noise=4e-4, prior=ti.Gaussian([5e6], 1.0)).float())
    data = [np.full((1, 3, 1), 5e6 + 0.1)] * (1 + (make is ti.InverseKF))
    with pytest.raises(ti.InputError, match=r"rounding.*\.double\(\)"):
        module(*data)
    with pytest.raises(ti.InputError, match=r"rounding.*\.double\(\)"):
        module.step(module.init(), *(part[0, 0] for part in data), ti.Step(1))
    with pytest.warns(ti.AccuracyWarning, match="float64"):
        module(*(part.tolist() for part in data))


def test_a_state_that_float32_cannot_show_is_pointed_out():
    system = tracker(1e-4, h=[[0.0, 1.0]], process_noise=1e-6, prior=ti.Gaussian([5e6, 0.0], 1e-4))
    with pytest.warns(ti.AccuracyWarning, match="Component 0 of the state"):
        ti.KF(system)(np.zeros((1, 3, 1)))


@pytest.mark.parametrize("make", [ti.PF, ti.GPF, ti.EnKF])
def test_samples_far_from_the_origin_keep_their_mean(make):
    y = torch.randn(4, 10, 1).round()
    with pytest.warns(ti.AccuracyWarning, match="coarse"):
        out = make(random_walk(prior=ti.Gaussian([1e6], 1.0)).float(), 2000)(y + 1e6, generator=seeded())
    assert_close(out.mean - 1e6, ti.KF(random_walk())(y).mean, atol=0.25)


AUTOCAST = {name: getattr(ti, name) for name in ("EKF", "UKF", "EnKF", "PF", "InverseEKF", "InversePF")}
AUTOCAST |= {"InverseGRU": lambda _: ti.InverseGRU(5, 2), "InverseDPF": lambda _: ti.DifferentiableInversePF(5, 2)}


@pytest.mark.parametrize("name", AUTOCAST)
def test_autocast_changes_nothing(name):
    system = ti.systems.CoordinatedTurn()
    module = AUTOCAST[name](system)

    def results():
        data = ti.simulate(system, ti.EKF(system), 2, 4, seed=0)
        sequences, generator = (data.x, data.a) if "Inverse" in name else (data.y,), seeded()
        belief = module.step(module.init(2, generator), *(s[:, 0] for s in sequences), ti.Step(1, generator=generator))
        return module(*sequences, generator=generator), module.estimate(belief)

    with torch.autocast("cpu", torch.bfloat16):
        lowered = results()
    for out, right in zip(lowered, results(), strict=True):
        assert_same(out, right, atol=0)


@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1.0, 1e5, 1e9])
@pytest.mark.parametrize(("make", "tolerance"), [(ti.EKF, 1e-3), (partial(ti.EnKF, members=2000), 0.15)])
def test_a_regression_from_an_unknown_start_is_least_squares_in_any_unit(make, tolerance, scale):
    u = np.random.default_rng(0).uniform(1, 9, (1, STEPS, 1))
    parts = {"f": np.eye(2), "h": lambda x, u: x[..., :1] + x[..., 1:] * u, "process_noise": 0.0, "input_dim": 1}
    out = make(tracker(math.inf, **parts))(Y, u=scale * u, generator=seeded())
    design = np.c_[np.ones(STEPS), u[0]]
    right, std = np.linalg.lstsq(design, Y[0, :, 0])[0], np.linalg.inv(design.T @ design).diagonal() ** 0.5
    assert_close((out.mean[0, -1] * double([1, scale]) - double(right)) / double(std), 0.0, tolerance)


def test_an_online_step_that_diverges_says_so_once(recwarn):
    ekf = ti.EKF(random_walk(f=lambda x, u: x * u.sqrt(), input_dim=1))
    with pytest.warns(ti.DivergenceWarning, match="EKF diverged at step 4"):
        belief = ekf.step(ekf.init(), 1.0, ti.Step(4, u=-1.0))
    assert not ekf.estimate(ekf.step(belief, 1.0, ti.Step(5, u=1.0))).finite
    assert not recwarn


@pytest.mark.parametrize("make", [ti.UKF, ti.SOEKF, ti.GSEKF, ti.OneStepSOEKF])
def test_an_unknown_start_on_a_curved_model_is_pointed_out(make):
    system = tracker([1.0, math.inf], h=lambda x: x[..., :1].asinh())
    with pytest.warns(ti.AccuracyWarning, match="absurd distances"):
        make(system).init()
    ti.EKF(system).init()


@pytest.mark.parametrize("variance", [1e4, 1e9, 1e14, math.inf])
def test_the_bounds_keep_their_precision(variance):
    system, model = tracker(variance), exactly(min(variance, 1e40))
    data = ti.simulate(system, ti.KF(system), 1, STEPS, seed=0)
    with torch.autocast("cpu", torch.bfloat16):
        bounds = ti.metrics.rcrlb(system, data), ti.metrics.inverse_rcrlb(system, ti.KF(system), data)
    y, x, a = (part[0].double().numpy() for part in (data.y, data.x, data.a))
    for bound, right in zip(bounds, (exact.kalman(model, y), exact.inverse_kalman(model, x, a)), strict=True):
        assert_close(bound[1:], np.trace(right.cov, 0, 1, 2)[1:] ** 0.5, atol=1e-4)
