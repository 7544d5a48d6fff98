import math

import pytest
import torch

import torchinv as ti
from helpers import assert_close, double, random_walk
from torchinv.metrics import rmse

PAIRS = [
    ("EKF", ti.Correntropy()),
    ("UKF", ti.Correntropy()),
    ("EnKF", ti.Correntropy()),
    ("CKF", ti.MixtureCorrentropy()),
]


def with_outliers(variance):
    return ti.Mixture([0.9, 0.1], [ti.Gaussian(0.0, variance), ti.Gaussian(0.0, 1000 * variance)])


@pytest.mark.parametrize(("name", "kernel"), PAIRS)
@pytest.mark.parametrize("told", [False, True], ids=["nominal noise", "true variance"])
def test_beats_the_plain_filter_under_outliers(name, kernel, told):
    """Even a plain filter that is told the outliers' variance, and so is the best linear one, does worse."""
    system = ti.systems.Linear3(actual_noise={"sensor": with_outliers(2.0)})
    plain_system = ti.systems.Linear3(sensor_noise=with_outliers(2.0)) if told else system
    data, make = ti.simulate(system, ti.KF(system), 200, 30, seed=0), getattr(ti, name)
    assert rmse(make(system, correntropy=kernel)(data.y).mean, data.x) < 0.85 * rmse(
        make(plain_system)(data.y).mean, data.x
    )


@pytest.mark.parametrize(("name", "kernel"), PAIRS)
def test_so_does_each_inverse_under_outliers_in_the_action(name, kernel):
    system = ti.systems.Linear3(actual_noise={"action": with_outliers(5.0)})
    data, make = ti.simulate(system, ti.KF(system), 200, 30, seed=0), getattr(ti, f"Inverse{name}")
    robust, plain = (rmse(make(system, correntropy=c)(data.x, data.a).mean, data.xhat) for c in (kernel, None))
    assert robust < 0.7 * plain


def test_the_gain_divides_the_noise_by_the_kernel():
    out = ti.EKF(random_walk(sensor_noise=4.0), correntropy=ti.Correntropy(1.5))(double([[[6.0]]]))
    gain = 2 / (2 + 4 / math.exp(-9 / (2 * 1.5**2)))
    assert_close(out.mean, 6 * gain)
    assert_close(out.cov, (1 - gain) ** 2 * 2 + gain**2 * 4)
    ensemble = ti.EnKF(random_walk(sensor_noise=4.0), 200_000, correntropy=ti.Correntropy(1.5))(double([[[6.0]]]))
    assert_close(ensemble.mean, out.mean, atol=0.03)
    assert_close(ensemble.cov, out.cov, atol=0.03)


def test_the_mixture_iterates_on_each_component():
    kernel = ti.MixtureCorrentropy((1.0, 3.0), share=0.25, iterations=4)
    system = random_walk(f=torch.eye(2), h=torch.eye(2), g=torch.eye(2), prior=ti.Gaussian([0.0, 0.0], 1.0))
    out = ti.CKF(system, correntropy=kernel)(double([[[0.5, 5.0]]]))
    for index, y in enumerate([0.5, 5.0]):
        x = 0.0
        for _ in range(4):
            squared = (y - x) ** 2
            weight = (0.25 * math.exp(-squared / 2) + 0.75 / 9 * math.exp(-squared / 18)) / (0.25 + 0.75 / 9)
            gain = 2 / (2 + 1 / weight)
            x = gain * y
        assert_close(out.mean[..., index], x)
        assert_close(out.cov[..., index, index], 2 * (1 - gain))
