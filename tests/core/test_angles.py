import math
from functools import partial

import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded
from torchinv.core.space import Space


def test_mean_across_the_cut_with_negative_weights():
    points = double([[math.pi - 0.1], [-math.pi + 0.3], [math.pi - 0.5]])
    assert_close(Space(1, [0]).mean(points, double([-2.0, 2.0, 1.0])), [-math.pi + 0.3])


def test_only_angles_wrap():
    assert_close(Space(2, [1]).wrap(double([7.0, 7.0])), [7.0, 7.0 - 2 * math.pi])


@pytest.mark.parametrize(
    "make",
    [
        ti.KF,
        ti.UKF,
        ti.SOEKF,
        ti.OneStepEKF,
        ti.GSEKF,
        ti.GPF,
        ti.InverseUKF,
        ti.InverseGSEKF,
        ti.InverseOneStepEKF,
        ti.InverseGPF,
        partial(ti.InversePF, guided=True, auxiliary=True),
        ti.PF,
        partial(ti.PF, particles=30, resampler=ti.resampling.OptimalTransport()),
        ti.EnKF,
        ti.InverseKF,
        ti.InversePF,
        lambda system: ti.InversePF(system, ti.PF(system, 10), 20, resampler=ti.resampling.OptimalTransport()),
        ti.InverseEnKF,
        lambda system: ti.InverseEnKF(system, ti.EnKF(system, 10)),
    ],
)
def test_a_heading_at_the_cut_is_filtered_like_the_same_motion_on_a_line(make):
    noises = {"process_noise": 0.01, "sensor_noise": 0.02, "action_noise": 0.02, "prior": ti.Gaussian([math.pi], 0.02)}
    line, circle = random_walk(**noises), random_walk(**noises, angles=[0], sensor_angles=[0], action_angles=[0])
    data, wrap = ti.simulate(line, ti.KF(line), 5, 20, seed=0), circle.space.wrap
    sequences = [data.y] if isinstance(make(line), ti.ForwardFilter) else [data.x, data.a]
    expected = make(line)(*sequences, generator=seeded())
    out = make(circle)(*map(wrap, sequences), generator=seeded())
    assert out.mean.min() < -3
    assert 3 < out.mean.max() <= math.pi
    assert_close(wrap(out.mean - expected.mean), 0.0, atol=1e-7)
    assert_close(out.cov, expected.cov, atol=1e-7)
    assert_close(out.log_likelihood, expected.log_likelihood, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "prior_variance"),
    [(lambda x: x, 30.0), (lambda x: torch.atan2(x.sin(), x.cos()), 0.3)],
    ids=["points several turns apart", "a function that wraps"],
)
def test_the_ukf_is_the_kf_on_a_heading(function, prior_variance):
    rest = {"angles": [0], "sensor_angles": [0], "prior": ti.Gaussian([3.0], prior_variance)}
    y = double([[[-3.0], [2.9], [-2.8]]])
    assert_same(ti.UKF(random_walk(f=function, h=function, **rest))(y), ti.KF(random_walk(**rest))(y))
