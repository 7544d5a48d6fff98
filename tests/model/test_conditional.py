"""Observations from the families of torch.distributions, against point-mass filters and closed forms."""

import copy
import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td
from torch import nn

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded
from point_mass import GRID, normal, point_mass

NAN = math.nan
THREE = [[-1.0], [0.0], [2.0]]


def count(value):
    return td.Poisson(value.exp())


def choice(value):
    return td.Bernoulli(logits=value)


def label(value):
    return td.Categorical(logits=value)


def one_hot(value):
    return td.OneHotCategorical(logits=value)


def sensing(family, **overrides):
    return random_walk(**{"f": [[0.8]], "process_noise": 0.5, "sensor_noise": ti.Conditional(family)} | overrides)


def shares(index):
    return special.softmax(np.array(THREE) * GRID, 0)[index]


def both_counts(y):
    return np.prod([stats.poisson.pmf(n, np.exp(s * GRID)) for n, s in zip(y, (1, -1), strict=True) if n == n], 0)


@pytest.mark.parametrize(
    ("family", "h", "y", "likelihood"),
    [
        (count, [[1.0], [-1.0]], [[3, 0], [NAN, 2], [NAN, NAN], [1, NAN]], both_counts),
        (lambda v: td.Independent(count(v), 1), [[1.0], [-1.0]], [[3, 0], [NAN, 2]], both_counts),
        (choice, [[2.0]], [[1], [NAN], [0]], lambda y: stats.bernoulli.pmf(y, special.expit(2 * GRID))),
        (label, THREE, [[2], [NAN], [0], [1]], lambda y: shares(int(y[0]))),
        (one_hot, THREE, [[0, 0, 1], [NAN] * 3, [1, 0, 0]], lambda y: shares(y.argmax())),
        (
            lambda v: td.Uniform(v - 1.01, v + 1.01),
            [[1.0]],
            [[0.53], [NAN], [1.49]],
            lambda y: (abs(y - GRID) < 1.01) / 2.02,
        ),
        (
            lambda v, x: td.Cauchy(v, 1 + x * x),
            [[2.0]],
            [[3], [-1]],
            lambda y: stats.cauchy.pdf(y, 2 * GRID, 1 + GRID**2),
        ),
    ],
)
def test_the_pf_matches_a_grid(family, h, y, likelihood):
    y = double(y)
    move = lambda new, old, _: normal(new, 0.8 * old, 0.5)  # noqa: E731
    means, log_likelihood = point_mass(normal(GRID, 0, 1), move, likelihood, y.numpy())
    out = ti.PF(sensing(family, h=h), 30_000)(y[None], generator=seeded())
    assert_close(out.mean[0, :, 0], means, atol=0.04)
    assert_close(out.log_likelihood, log_likelihood, atol=0.06)


def test_a_gaussian_family_gives_the_kalman_filter():
    cov, h, y = double([[1.0, 0.6], [0.6, 2.0]]), [[1.0], [2.0]], double([[[1, 2], [NAN, 0.5], [NAN, NAN], [-1, NAN]]])
    system = sensing(lambda value: td.MultivariateNormal(value, cov), h=h)
    exact = ti.KF(random_walk(f=[[0.8]], process_noise=0.5, h=h, sensor_noise=cov))(y)
    for make in (ti.EKF, ti.SOEKF, ti.UKF):
        assert_same(make(system)(y), exact)
    for tracker in (ti.PF(system, 20_000), ti.EnKF(system, 20_000)):
        assert_same(tracker(y, generator=seeded()), exact, atol=0.05)


@pytest.mark.parametrize(
    ("make", "is_exact", "atol"),
    [(ti.EKF, False, 1e-9), (lambda s: ti.QKF(s, 20), True, 1e-8), (lambda s: ti.EnKF(s, 60_000), True, 0.03)],
)
def test_kalman_filters_use_the_moments_of_a_count(make, is_exact, atol):
    variance = 0.64 * 0.25 + 0.1
    rate = math.exp(variance / 2) if is_exact else 1.0
    spread = rate + rate**2 * (math.expm1(variance) if is_exact else variance)
    out = make(sensing(count, process_noise=0.1, prior=ti.Gaussian([0.0], 0.25)))(double([[[3]]]), generator=seeded())
    assert_close(out.mean, rate * variance / spread * (3 - rate), atol)
    assert_close(out.cov, variance - (rate * variance) ** 2 / spread, atol)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_to_a_kalman_filter_one_of_two_is_a_bernoulli_choice(dtype):
    y = torch.tensor([[[1], [0], [NAN], [1]]], dtype=dtype)
    for make in (ti.EKF, ti.UKF):
        pair = make(sensing(one_hot, h=[[2.0], [0.0]]).to(dtype))(torch.cat([y, 1 - y], -1))
        assert_same(pair, make(sensing(choice, h=[[2.0]]).to(dtype))(y), atol=1e-5)


def test_an_angle_is_scored_on_its_nearest_turn():
    y, settings = double([[[-3.1]]]), {"f": [[1.0]], "prior": ti.Gaussian([3.1], 0.01), "sensor_angles": [0]}
    exact = ti.EKF(random_walk(process_noise=0.01, sensor_noise=0.01, **settings))(y)
    for family in (lambda v: td.Normal(v, 0.1), lambda v: td.VonMises(v, 100.0)):
        system = sensing(family, process_noise=0.01, **settings)
        assert_same(ti.EKF(system)(y), exact, atol=0.005)
        assert_same(ti.PF(system, 5000)(y, generator=seeded()), exact, atol=0.03)


@pytest.mark.parametrize("options", [{}, {"guided": True, "auxiliary": True}])
def test_the_inverse_pf_matches_a_grid_on_choices(options):
    system, x, a = random_walk(g=[[2.0]], action_noise=ti.Conditional(choice)), [1.0, -1.0, 0.5], [0.0, NAN, 1.0]
    gains = [2 / 3, 5 / 8, 13 / 21]
    means, log_likelihood = point_mass(
        normal(GRID, 0, 1),
        lambda new, old, row: normal(new, old + gains[row] * (x[row] - old), gains[row] ** 2),
        lambda a: stats.bernoulli.pmf(a, special.expit(2 * GRID)),
        a,
    )
    inverse = ti.InversePF(system, particles=20_000, **options)
    out = inverse(double(x)[None, :, None], double(a)[None, :, None], generator=seeded())
    assert_close(out.mean[0, :, 0], means, atol=0.03)
    assert_close(out.log_likelihood, log_likelihood, atol=0.04)


def test_the_inverse_pf_matches_a_sum_over_the_attackers_detections():
    x, a, weights, ends = [1.0, -0.5, 2.0], [0.5, -0.3, 0.4], [], []
    for detections in itertools.product((0, 1), repeat=3):
        mean, variance, weight = 0.0, 1.0, 1.0
        for y, state, action in zip(detections, x, a, strict=True):
            mean, variance = 0.8 * mean, 0.64 * variance + 0.5
            p = special.expit(mean)
            variance = 1 / (1 / variance + p * (1 - p))
            mean += variance * (y - p)
            weight *= stats.bernoulli.pmf(y, special.expit(state)) * normal(action, mean, 0.2)
        weights.append(weight)
        ends.append(mean)
    system = sensing(choice, action_noise=0.2, inverse_prior=ti.Gaussian([0.0], 0.0))
    out = ti.InversePF(system, particles=10_000)(double(x)[None, :, None], double(a)[None, :, None], generator=seeded())
    assert_close(out.mean[0, -1], np.average(ends, weights=weights), atol=0.01)
    assert_close(out.log_likelihood, math.log(sum(weights)), atol=0.05)


def test_simulation_is_repeatable_and_leaves_the_global_stream_alone():
    system = sensing(count, g=THREE, action_noise=ti.Conditional(label))
    state = torch.get_rng_state()
    data, again = (ti.simulate(system, ti.UKF(system), 3000, 3, seed=1) for _ in range(2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(data.y, again.y)
    assert torch.equal(data.a, again.a)
    assert_close(((data.y - data.x.exp()).square() / data.x.exp()).mean(), 1.0, atol=0.08)
    assert_close(
        (data.a == torch.arange(3)).double().mean((0, 1)), (data.xhat @ double(THREE).T).softmax(-1).mean((0, 1)), 0.02
    )


def test_the_global_generator_moves_on_when_it_is_named():
    sensor, x, at = sensing(count).sensor, double([[3.0]] * 20), ti.Step(1, generator=torch.default_generator)
    assert not torch.equal(sensor.sample(x, at), sensor.sample(x, at))


def test_a_family_can_ask_for_the_attackers_covariance_through_g():
    system = random_walk(g=lambda x, cov: x / cov[..., 0], action_noise=ti.Conditional(choice))
    for make in (ti.InverseEKF, ti.InverseUKF, ti.InverseEnKF, ti.InversePF):
        assert make(system)(double([[[1.0]]]), double([[[1.0]]])).finite.all()


def test_only_the_simulation_need_know_the_family():
    system = random_walk(h=lambda x: x.square() + 1, actual_noise={"sensor": ti.Conditional(td.Poisson)})
    assert (ti.simulate(system, ti.EKF(system), 3, 4, seed=0).y % 1 == 0).all()


@pytest.mark.slow
def test_gradients_reach_constants_past_missing_values():
    def log_likelihood(gain, make):
        system = sensing(lambda value, gain: count(gain * value), h=[[1.0], [-1.0]], constants={"gain": gain})
        return make(system)(double([[[2, NAN], [NAN, NAN], [0, 1]]]), generator=seeded()).log_likelihood

    for make in (ti.EKF, lambda s: ti.EnKF(s, 10), lambda s: ti.PF(s, 20, ess_threshold=0.0)):
        assert torch.autograd.gradcheck(log_likelihood, (double(0.7).requires_grad_(), make))


@pytest.mark.parametrize(("family", "h", "attacker"), [(count, [[1.0]], ti.EKF), (label, THREE, ti.PF)])
def test_a_gradient_through_a_discrete_draw_is_refused(family, h, attacker):
    system, x = sensing(family, h=nn.Parameter(double(h))), double([[[0.5], [1.0]]])
    assumed = ti.learnable(attacker(sensing(family, h=h)), ["process_noise"])
    total = ti.InversePF(system, assumed, 20)(x, x, generator=seeded()).log_likelihood.sum()
    assert torch.autograd.grad(total, list(assumed.parameters()), retain_graph=True)[0].isfinite()
    with pytest.raises(ti.InputError, match="no rsample"):
        total.backward()


def test_a_gradient_passes_through_a_draw_that_has_one():
    def log_likelihood(h):
        inverse = ti.InversePF(sensing(lambda v: td.LogNormal(v, 0.3), h=h), particles=10, ess_threshold=0.0)
        return inverse(double([[[0.5], [1.0]]]), double([[[0.2], [0.7]]]), generator=seeded()).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, double([[0.7]]).requires_grad_())


@pytest.mark.parametrize(
    ("family", "h", "y"),
    [
        (count, [[1.0]], [-1]),
        (count, [[1.0]], [0.5]),
        (choice, [[1.0]], [2]),
        (one_hot, THREE, [1, 1, 0]),
        (lambda v: td.Binomial(5, logits=v), [[1.0]], [6]),
        (lambda v: td.LogNormal(v, 1.0), [[1.0]], [-1]),
    ],
)
def test_a_value_outside_the_support_is_refused(family, h, y):
    tracker = ti.EKF(sensing(family, h=h))
    with pytest.raises(ti.InputError, match=r"y must lie in the support.*see y\[0, 1"):
        tracker(double([[[NAN] * len(y), y]]))
    with pytest.raises(ti.InputError, match="y must lie in the support"):
        tracker.step(tracker.init(), y, ti.Step(1))


def test_a_particle_filter_also_checks_a_support_that_follows_the_input():
    tracker = ti.PF(sensing(lambda value, u: td.Binomial(u, logits=value), input_dim=1))
    assert tracker(double([[[6], [NAN]]]), u=double([[[7], [NAN]]])).finite.all()
    with pytest.raises(ti.InputError, match="outside the support"):
        tracker(double([[[6]]]), u=double([[[5]]]))


def test_a_run_that_is_lost_spares_the_others():
    system = sensing(count, f=lambda x, u: x + u.log(), input_dim=1)
    for tracker in (ti.EKF(system), ti.PF(system)):
        with pytest.warns(ti.DivergenceWarning, match="1 of 2 runs"):
            assert tracker(double([[[1]], [[1]]]), u=double([[[1]], [[-1]]])).mean[0].isfinite().all()


def test_parameters_are_checked_after_torch_has_stopped_doing_so(monkeypatch):
    monkeypatch.setattr(td.Distribution, "_validate_args", False)
    with pytest.raises(ti.InputError, match="valid in every state"):
        sensing(td.Bernoulli)


ONE = torch.ones(1, 1, 1, dtype=torch.float64)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ti.UKF(sensing(label, h=THREE))(ONE), "OneHotCategorical"),
        (lambda: ti.EnKF(sensing(lambda v: td.Cauchy(v, 1.0)))(ONE), "no finite mean"),
        (lambda: ti.EKF(sensing(lambda v: td.RelaxedBernoulli(1.0, logits=v)))(ONE / 2), "gives no mean"),
        (lambda: ti.PF(sensing(one_hot, h=THREE))(double([[[1, NAN, 0]]])), "missing in part"),
        (lambda: ti.EKF(sensing(lambda v: td.Multinomial(5, logits=v), h=THREE))(double([[[1, 1, 2]]])), "sum to"),
        (lambda: ti.KF(sensing(count)), "additive"),
        (lambda: ti.RKHSEKF(sensing(count)), "additive"),
        (lambda: ti.metrics.rcrlb(sensing(count), None), "Gaussian noise"),
        (lambda: ti.InversePF(sensing(count), guided=True)(ONE, ONE), "without them"),
        (lambda: ti.InversePF(random_walk(action_noise=ti.Conditional(choice)))(ONE, 2 * ONE), "a must lie in"),
        (lambda: sensing(td.Poisson), "valid in every state"),
        (lambda: sensing(torch.exp), "must return one of torch.distributions"),
        (lambda: sensing(lambda value: count(value[0])), "draws of shape"),
        (lambda: sensing(count, sensor_angles=[0]), "An angle needs"),
        (lambda: sensing(label, h=THREE, actual_noise={"sensor": 1.0}), "actual noise on h gives 3"),
        (lambda: random_walk(process_noise=ti.Conditional(count)), "let f ask for w"),
        (lambda: random_walk(sensor_noise=ti.Independent([ti.Conditional(count)])), "the whole sensor_noise"),
        (lambda: ti.Conditional(td.Poisson(1.0)), "takes a function"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ti.InputError, match=message):
        attempt()


@pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")
def test_every_family_of_filters_runs_on_counts_and_choices():
    system = sensing(count, process_noise=0.1, prior=ti.Gaussian([1.0], 0.1), action_noise=ti.Conditional(choice))
    system = copy.deepcopy(system).float()
    data, lengths = ti.simulate(system, ti.EKF(system), 2, 3, seed=0), torch.tensor([3, 2])
    for name in ("EKF", "SOEKF", "DEKF", "GSEKF", "OneStepEKF", "UKF", "CKF", "EnKF", "PF", "GPF"):
        assert getattr(ti, name)(system)(data.y, lengths=lengths).finite.all()
        assert getattr(ti, f"Inverse{name}")(system)(data.x, data.a, lengths=lengths).finite.all()
