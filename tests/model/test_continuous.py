import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk

DRIFT, DENSITY = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.diag([0.1, 0.6])
REST = {"h": [[1.0, 0.0]], "g": [[0.0, 1.0]], "prior": ti.Gaussian([1.0, 0.0], 0.5)}


def discretised(dt):
    """Van Loan's exact F and Q."""
    blocks = expm(np.block([[-DRIFT, DENSITY], [np.zeros((2, 2)), DRIFT.T]]) * dt)
    return blocks[2:, 2:].T, blocks[2:, 2:].T @ blocks[:2, 2:]


@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_a_linear_diffusion_is_its_exact_discretisation(name):
    f, q = discretised(0.4)
    exact = random_walk(f=f, process_noise=q, **REST)
    system = random_walk(f=DRIFT, process_noise=DENSITY, dt=0.4, substeps=16, **REST)
    data = ti.simulate(exact, ti.KF(exact), 2, 5, seed=0)
    assert_same(getattr(ti, name)(system)(data.y), ti.KF(exact)(data.y), atol=1e-6)
    assert_same(getattr(ti, f"Inverse{name}")(system)(data.x, data.a), ti.InverseKF(exact)(data.x, data.a), atol=1e-6)


def test_draws_have_the_exact_moments_for_each_runs_own_step():
    system = random_walk(f=DRIFT, process_noise=DENSITY, substeps=8, initial=[1.0, 0.0], **REST)
    dt = double([0.2, 1.0]).repeat_interleave(50_000)[:, None]
    for x, step in zip(
        ti.simulate(system, ti.KF(system), 100_000, 1, seed=0, dt=dt).x[:, 0].chunk(2), (0.2, 1.0), strict=True
    ):
        f, q = discretised(step)
        assert_close(x.mean(0), f[:, 0], atol=0.008)
        assert_close(x.T.cov(), q, atol=0.008)


def test_ukf_solves_the_moment_equations_of_a_cubic_drift():
    system = random_walk(f=lambda x, t: t.sin() - x**3, process_noise=0.2, prior=ti.Gaussian([1.0], 0.3), substeps=50)

    def rates(t, moments):
        mean, var = moments
        return np.sin(t) - mean**3 - 3 * mean * var, -6 * var * (mean**2 + var) + 0.2

    exact = solve_ivp(rates, (0, 1.5), [1.0, 0.3], t_eval=[0.5, 1.5], rtol=1e-11, atol=1e-12).y
    out = ti.UKF(system, kappa=2)(torch.full((1, 2, 1), torch.nan), dt=double([0.5, 1.0]))
    assert_close(out.mean.flatten(), exact[0], atol=1e-5)
    assert_close(out.cov.flatten(), exact[1], atol=1e-5)


def test_refusals():
    with pytest.raises(ti.InputError, match="additive, zero-mean Gaussian"):
        random_walk(substeps=2, process_noise=ti.Laplace(0.0, 1.0))
    with pytest.raises(ti.InputError, match="needs discrete time"):
        ti.OneStepEKF(random_walk(substeps=2))
