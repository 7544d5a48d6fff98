import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, random_walk, seeded
from torchinv.core.tensors import tree_map
from torchinv.metrics import rmse

FILTERS = pytest.mark.parametrize("make", [ti.RKHSEKF, ti.RKHSUKF, ti.RKHSEnKF])
RUNS, GRID = 16, torch.linspace(-2, 2, 21, dtype=torch.float64).view(1, -1, 1).expand(16, -1, -1)


def bounce(x):
    return -2 * (1.2 * x).sin()


def bouncing():
    return random_walk(f=bounce, process_noise=0.1, sensor_noise=0.2)


@torch.no_grad()
def beliefs_at(module, y, steps):
    belief, kept = module.init(len(y)), []
    for k in range(1, steps[-1] + 1):
        belief = module.step(belief, y[:, k - 1], ti.Step(k))
        kept += [belief] * (k in steps)
    return kept


@pytest.mark.slow
@FILTERS
def test_with_h_known_it_learns_f_and_beats_a_random_walk(make):
    system = bouncing()
    data, module = ti.simulate(system, ti.EKF(system), RUNS, 500, seed=0), make(system)
    models = [module.model(belief, GRID, ti.Step(1)) for belief in beliefs_at(module, data.y, [10, 60, 500])]
    errors = [rmse(model["f"], bounce(GRID)) for model in models]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.2 * bounce(GRID).std()
    mean = module(data.y).mean
    late = rmse(mean[:, -200:], data.x[:, -200:])
    assert late < rmse(mean[:, :20], data.x[:, :20])
    walks = [ti.KF(random_walk(process_noise=q, sensor_noise=0.2))(data.y).mean for q in (0.1, 1.0, 10.0, 100.0)]
    assert late < 0.9 * min(rmse(walk[:, -200:], data.x[:, -200:]) for walk in walks)


@pytest.mark.slow
@FILTERS
def test_with_f_known_it_learns_h(make):
    def h(x):
        return x.sin() - 0.5 * x.abs()

    system = random_walk(f=lambda x, k: 0.5 * x + 1.5 * (0.7 * k).cos(), h=h, process_noise=0.05, sensor_noise=0.05)
    data, module = ti.simulate(system, ti.EKF(system), RUNS, 600, seed=0), make(system, known=["f", "Q"])
    models = [module.model(belief, GRID, ti.Step(1)) for belief in beliefs_at(module, data.y, [10, 60, 600])]
    errors = [rmse(model["h"], h(GRID)) for model in models]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.15 * h(GRID).std()
    assert models[2]["R"].mean() < 0.1


@pytest.mark.slow
@FILTERS
@pytest.mark.parametrize("dictionary", [ti.ALD(), ti.SlidingWindow(20)], ids=["ALD", "window"])
@torch.no_grad()
def test_with_nothing_known_it_predicts_better_than_the_last_observation(make, dictionary):
    system = bouncing()
    y = ti.simulate(system, ti.EKF(system), RUNS, 300, seed=0).y
    prediction = make(system, known=[], dictionary=dictionary)(y).prediction
    assert rmse(prediction[:, 150:], y[:, 150:]) < 0.5 * rmse(y[:, 149:-1], y[:, 150:])


@pytest.mark.parametrize(("make", "plain"), [(ti.RKHSEKF, ti.EKF), (ti.RKHSUKF, lambda s: ti.UKF(s, kappa=3))])
def test_with_everything_known_it_is_the_plain_filter(make, plain):
    system = ti.systems.VanDerPol().double()
    y = ti.simulate(system, ti.EKF(system), 3, 20, seed=0).y
    assert_same(make(system, known=["f", "h", "Q", "R"])(y), plain(system)(y))


@pytest.mark.slow
@FILTERS
def test_em_finds_an_unknown_noise(make):
    system = random_walk(f=[[0.8]], process_noise=2.5, sensor_noise=0.2)
    y, module = ti.simulate(system, ti.KF(system), RUNS, 500, seed=0).y, make(system, known=["f", "h", "R"])
    assert_close(module.model(beliefs_at(module, y, [500])[0], GRID, ti.Step(1))["Q"].mean(), 2.5, atol=0.15)


def test_with_a_perfect_sensor_and_fixed_centres_it_is_kernel_ridge_regression():
    system = random_walk(f=bounce, process_noise=0.1, sensor_noise=0.0, prior=ti.Gaussian([0.5], 0.0))
    y, module = ti.simulate(system, ti.EKF(system), 1, 40, seed=0).y, ti.RKHSEKF(system, dictionary=ti.ALD(size=1))
    x = torch.cat([y.new_tensor([0.5]), y.flatten()])
    features = torch.exp(-(x[:-1] - 0.5).square() / 4)
    coefficient = features @ x.diff() / (features @ features + 0.1)
    learned = module.model(beliefs_at(module, y, [40])[0], GRID[:1], ti.Step(1))["f"]
    assert_close(learned, GRID[:1] + coefficient * torch.exp(-(GRID[:1] - 0.5).square() / 4))


def test_dictionaries_are_per_run_and_capped():
    y = torch.stack([torch.zeros(12), 3 * torch.arange(12.0)]).double()[..., None]
    system = random_walk(sensor_noise=1e-9, prior=ti.Gaussian([0.0], 0.0))
    (belief,) = beliefs_at(ti.RKHSEKF(system, dictionary=ti.ALD(size=5)), y, [12])
    assert belief.transition.fit.entered.tolist() == [1, 5]
    (belief,) = beliefs_at(ti.RKHSEKF(system, dictionary=ti.SlidingWindow(3)), y, [12])
    assert_close(belief.transition.fit.centres[1, :, 0].sort().values, [24.0, 27.0, 30.0], atol=1e-6)


def test_projection_bounds_the_coefficients():
    system = bouncing()
    y = ti.simulate(system, ti.EKF(system), 4, 30, seed=0).y
    (belief,) = beliefs_at(ti.RKHSUKF(system, known=[], transition_bound=0.5, observation_bound=0.01), y, [30])
    assert_close(belief.transition.fit.coefficients.norm(dim=(-2, -1)), 0.5)
    assert_close(belief.observation.fit.coefficients.norm(dim=(-2, -1)), 0.01)


@pytest.mark.slow
def test_ten_thousand_float32_steps_keep_the_beliefs_size_and_accuracy():
    system = bouncing().float()
    data, module = ti.simulate(system, ti.EnKF(system, 3), 2, 10_000, seed=0), ti.RKHSEnKF(system, 30)
    early, late = beliefs_at(module, data.y, [10, 10_000])
    assert tree_map(lambda tensor: tensor.shape, early) == tree_map(lambda tensor: tensor.shape, late)
    assert rmse(module.model(late, GRID[:2].float(), ti.Step(1))["f"], bounce(GRID[:2]).float()) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("make", [ti.InverseRKHSEKF, ti.InverseRKHSUKF, ti.InverseRKHSEnKF])
@torch.no_grad()
def test_the_inverse_learns_an_attacker_from_x(make):
    system = random_walk(f=[[0.5]], action_noise=2.0)
    data = ti.simulate(system, ti.KF(random_walk(f=[[0.5]], sensor_noise=6.0)), RUNS, 500, seed=0)
    assert rmse(make(system)(data.x, data.a).mean[:, 250:], data.xhat[:, 250:]) < 0.6 * rmse(data.x, data.xhat)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [ti.InverseRKHSEKF, ti.InverseRKHSUKF, ti.InverseRKHSEnKF])
@torch.no_grad()
def test_the_kernels_and_x_both_pay_against_a_miscalibrated_attacker(make, seed):
    system = random_walk(f=[[0.5]], h=[[2.0]], sensor_noise=0.2, action_noise=2.0)
    data = ti.simulate(system, ti.KF(random_walk(f=[[0.5]], sensor_noise=0.2)), RUNS, 300, seed=seed)
    learned, without_kernels, without_x = (
        rmse(make(system, **options)(data.x, data.a, generator=seeded(seed)).mean[:, 150:], data.xhat[:, 150:])
        for options in ({}, {"transition_bound": 1e-9}, {"use_state": False})
    )
    print(learned, without_kernels, without_x, rmse(data.x[:, 150:], data.xhat[:, 150:]))
    assert learned < 0.8 * without_kernels
    assert learned < 0.8 * without_x


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: ti.RKHSEKF(s, known=["g"]), "any of f, h, Q, R"),
        (lambda s: ti.RKHSEKF(s, kernel_width=0), "kernel_width"),
        (lambda s: ti.RKHSEKF(s, dictionary="ald"), "dictionary must be"),
        (lambda s: ti.RKHSEKF(s, initial_process_noise=[1.0, 1.0]), "initial Q has 2 components"),
        (lambda s: ti.ALD(size=5000), "1000 entries at most"),
        (lambda s: ti.InverseRKHSEKF(random_walk(g=lambda x, cov: x)), "asks for the attacker's covariance"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ti.InputError, match=message):
        make(random_walk())


@pytest.mark.slow
@torch.no_grad()
def test_a_sliding_window_does_not_decay_on_a_long_run():
    system = bouncing().float()
    y = ti.simulate(system, ti.EnKF(system, 3), 4, 3000, seed=0).y
    prediction = ti.RKHSUKF(system, dictionary=ti.SlidingWindow(15))(y).prediction
    assert rmse(prediction[:, -500:], y[:, -500:]) < 1.1 * rmse(prediction[:, 300:800], y[:, 300:800])


def test_an_uncertain_angle_is_not_folded():
    system = random_walk(angles=[0], sensor_angles=[0], prior=ti.Gaussian([0.0], 10.0))
    y = torch.ones(1, 1, 1)
    assert_close(ti.RKHSUKF(system)(y).mean, ti.KF(system)(y).mean)


@pytest.mark.slow
def test_a_sensor_that_starts_late_is_learned_from_its_own_rows():
    system = random_walk(
        f=lambda x, k: 0.5 * x + 1.5 * (0.7 * k).cos(),
        h=lambda x: x.sin().repeat_interleave(2, -1),
        process_noise=0.05,
        sensor_noise=0.05,
    )
    y, module = ti.simulate(system, ti.EKF(system), RUNS, 400, seed=0).y, ti.RKHSUKF(system, known=["f", "Q"])
    y[:, :200, 1] = torch.nan
    learned = module.model(beliefs_at(module, y, [400])[0], GRID, ti.Step(1))["h"]
    assert rmse(learned[..., 1:], GRID.sin()) < 0.1
