"""Each family must turn into a simpler filter where theory says that it does."""

from functools import partial

import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, seeded, sequences
from torchinv.metrics import rmse
from torchinv.resampling import Regularised

EXACT = ["EKF", "SOEKF", "DEKF", "UKF", "CKF", "QKF", "CQKF"]


@pytest.fixture(scope="module")
def linear():
    """Linear3 as opaque functions, so that no filter can take the short cut for matrices."""
    plain = ti.systems.Linear3().double()
    f, h, g = (channel.function.matrix for channel in (plain.dynamics, plain.sensor, plain.action))
    system = ti.systems.Linear3(f=lambda x: x @ f.to(x).T, h=lambda x: x @ h.to(x).T, g=lambda x: x @ g.to(x).T)
    data = ti.simulate(plain, ti.KF(plain), 4, 10, seed=0)
    data.y[:, 3, 0], data.a[:, 5] = torch.nan, torch.nan
    return system.double(), data, ti.KF(plain)(data.y), ti.InverseKF(plain)(data.x, data.a)


@pytest.fixture(scope="module")
def curved():
    system = ti.systems.Lorenz63(sensor_noise=1e-3).double()
    return system, ti.simulate(system, ti.UKF(system), 3, 15, seed=0)


def run(module, data):
    return module(*sequences(module, data), generator=seeded())


@pytest.mark.parametrize("name", EXACT)
def test_gaussian_filters_are_the_kalman_filters_on_a_linear_system(linear, name):
    system, data, forward, inverse = linear
    assert_same(run(getattr(ti, name)(system), data), forward, atol=1e-7)
    assert_same(run(getattr(ti, f"Inverse{name}")(system), data), inverse, atol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda s: ti.InverseEKF(s, ti.UKF(s)),
        lambda s: ti.InverseUKF(s, ti.EKF(s), kappa=-1),
        lambda s: ti.InverseSOEKF(s, ti.CQKF(s)),
        lambda s: ti.InverseCKF(s, ti.GSEKF(s, 1)),
        lambda s: ti.InverseEKF(s, ti.GSEKF(s, 3, spread=0)),
    ],
)
def test_so_is_any_mix_of_them(linear, make):
    system, data, _, inverse = linear
    assert_same(run(make(system), data), inverse, atol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        partial(ti.GPF, particles=20_000),
        partial(ti.GPF, particles=20_000, reuse_particles=True),
        partial(ti.GSPF, components=400, particles=200),
        partial(ti.GSEKF, components=5000),
        partial(ti.PF, particles=20_000, resampler=Regularised()),
        partial(ti.EnKF, members=20_000, deterministic=True),
        partial(ti.InverseGPF, particles=10_000),
        partial(ti.InverseGPF, particles=10_000, reuse_particles=True),
        partial(ti.InverseGSPF, components=200, particles=100),
        lambda s: ti.InverseGSEKF(s, ti.EKF(s), 3000),
        partial(ti.InversePF, particles=10_000, guided=True),
        partial(ti.InversePF, particles=10_000, auxiliary=True),
        partial(ti.InversePF, particles=10_000, auxiliary=True, guided=True, ess_threshold=0.8),
        partial(ti.InversePF, particles=10_000, resampler=Regularised()),
        partial(ti.InversePF, particles=10_000, threshold=1e-9),
        lambda s: ti.InverseEnKF(s, ti.EKF(s), 10_000, deterministic=True),
    ],
)
def test_sampling_filters_converge_to_them(linear, make):
    system, data, forward, inverse = linear
    module = make(system)
    out, exact = run(module, data), forward if isinstance(module, ti.ForwardFilter) else inverse
    assert rmse(out.mean, exact.mean) < 0.05
    assert (out.cov - exact.cov).square().mean().sqrt() < 0.03
    assert_close(out.log_likelihood, exact.log_likelihood, atol=0.25)


WIDE, WIDE_MIXTURE = ti.Correntropy(1e8), ti.MixtureCorrentropy((1e8, 2e8))


@pytest.mark.parametrize(
    ("make", "plain"),
    [
        (partial(ti.UKF, kappa=0), ti.CKF),
        (partial(ti.InverseUKF, kappa=0), ti.InverseCKF),
        (partial(ti.CQKF, order=1), ti.CKF),
        (partial(ti.GSEKF, components=1), ti.EKF),
        (partial(ti.InverseGSEKF, components=1), ti.InverseEKF),
        (partial(ti.DEKF, amplitude=0), ti.EKF),
        (partial(ti.DEKF, until=0), ti.EKF),
        (partial(ti.InverseDEKF, dither_known=False), ti.InverseEKF),
        *[
            (partial(cls, correntropy=kernel), cls)
            for cls in (ti.EKF, ti.UKF, ti.CKF, ti.EnKF, ti.InverseEKF, ti.InverseUKF, ti.InverseCKF, ti.InverseEnKF)
            for kernel in (WIDE, WIDE_MIXTURE)
        ],
    ],
)
def test_special_cases_on_a_non_linear_system(curved, make, plain):
    system, data = curved
    assert_same(run(make(system), data), run(plain(system), data), atol=1e-7)


def test_in_one_dimension_three_quadrature_points_are_the_ukf_with_kappa_2():
    system = ti.systems.Growth().double()
    y = ti.simulate(system, ti.UKF(system), 3, 10, seed=0).y
    assert_same(ti.QKF(system, 3)(y), ti.UKF(system, 2)(y), atol=1e-7)
