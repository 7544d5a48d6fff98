from dataclasses import replace

import pytest
import torch
from scipy.stats import multivariate_normal

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.core.particles import Particles
from torchinv.core.space import Space
from torchinv.metrics import log_likelihood


def test_without_particles_it_is_the_gaussian_density():
    system = ti.systems.Linear3().double()
    data = ti.simulate(system, ti.KF(system), 1, 1, seed=0)
    out = ti.KF(system)(data.y)
    assert_close(log_likelihood(out, data.x), multivariate_normal(out.mean[0, 0], out.cov[0, 0]).logpdf(data.x), 1e-7)


def test_the_kernel_density_integrates_to_one_and_has_the_clouds_moments_and_modes():
    points = (0.3 * torch.randn(40, 1) + 3 * torch.randn(40, 1).sign()).double()
    grid = torch.linspace(-20, 20, 4001).double()
    weights = torch.randn(40).double().log_softmax(-1)
    out = Particles(None, weights.expand(1, 4001, 40), None).estimate(points.expand(1, 4001, 40, 1), Space(1))
    mass = 0.01 * log_likelihood(out, grid[None, :, None], per_step=True).exp()
    assert_close(mass.sum(), 1.0, atol=1e-6)
    assert_close(mass @ grid, out.mean[0, 0, 0], atol=1e-5)
    assert_close(mass @ (grid - mass @ grid).square(), out.cov[0, 0, 0, 0], atol=1e-4)
    assert min(mass[1700], mass[2300]) > 2 * mass[2000]


@pytest.mark.parametrize("cls", [ti.PF, ti.EnKF])
def test_kept_particles_change_nothing_and_score_like_the_kalman_filter(cls):
    system = random_walk()
    data, module = ti.simulate(system, ti.KF(system), 20, 5, seed=0), cls(system, 2000)
    plain, kept = (module(data.y, generator=seeded(), keep_particles=keep) for keep in (False, True))
    assert plain.particles is None
    assert torch.equal(plain.mean, kept.mean)
    assert_close((kept.log_weights.exp().unsqueeze(-1) * kept.particles).sum(-2), kept.mean)
    exact = log_likelihood(ti.KF(system)(data.y), data.x)
    assert_close(log_likelihood(kept, data.x), exact, atol=0.03)
    assert_close(log_likelihood(replace(kept, particles=None), data.x), exact, atol=0.03)


def test_a_filter_without_particles_refuses_to_keep_them():
    with pytest.raises(ti.InputError, match="KF has no particles"):
        ti.KF(random_walk())(torch.zeros(1, 2, 1), keep_particles=True)
