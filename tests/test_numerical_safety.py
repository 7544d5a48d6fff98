"""Long runs, singular noise and divergence. test_contract.py has the outliers."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from torch import nn

import torchinv as ti
from helpers import assert_close, assert_same, double, random_walk, seeded, sequences
from torchinv.core import unrolled
from torchinv.resampling import OptimalTransport, Regularised, Soft

VELOCITY, POSITION = [[1.0, 1.0], [0.0, 1.0]], [[1.0, 0.0]]
SINGULAR = {"rank one": [[0.25, 0.5], [0.5, 1.0]], "zero variance": [[0.0, 0.0], [0.0, 1.0]], "zero": [[0.0] * 2] * 2}


@pytest.mark.parametrize(("noise", "outage"), [(1e-9, 0), (1e-15, 0), (1e-9, 40)])
@torch.inference_mode()
def test_a_covariance_stays_symmetric_and_positive_over_100_000_float32_steps(noise, outage):
    """The sensor is 1e10 times as precise as the prior. In float32, P - K H P loses its first variance at once.

    A KF's next covariance depends only on the last one and on what is observed. So once one comes back bit for
    bit, at the same place in the cycle of outages, all later steps repeat those that have been checked.
    """
    q, prior = noise * np.array(SINGULAR["rank one"]), ti.Gaussian([0.0, 0.0], [1e2, 1e-4])
    kf = ti.KF(random_walk(f=VELOCITY, h=POSITION, g=POSITION, process_noise=q, sensor_noise=1e-8, prior=prior)).float()
    y = torch.tensor([0.0] * 10 + [math.nan] * outage)
    belief, covs, seen = kf.init(), [], set()
    for k in range(100_000):
        belief = kf.step(belief, y[k % len(y), None], ti.Step(k + 1))
        covs.append(belief.cov)
        if (state := (k % len(y), belief.cov.numpy().tobytes())) in seen:
            break
        seen.add(state)
    covs = torch.stack(covs)
    assert covs.dtype == torch.float32
    assert torch.equal(covs, covs.mT)
    assert torch.linalg.eigvalsh(covs.double()).min() > 0
    if not outage:
        steady = solve_discrete_are(np.transpose(VELOCITY), np.transpose(POSITION), 1e8 * q, 1)
        assert_close(1e8 * covs[-1], steady - np.outer(steady[0], steady[0]) / (steady[0, 0] + 1), atol=0, rtol=1e-4)


def tracker(noise):
    q = nn.Parameter(double(SINGULAR[noise]))
    return random_walk(f=VELOCITY, h=POSITION, g=POSITION, process_noise=q, prior=ti.Gaussian([0.0, 0.0], 1.0))


def run(module, data):
    return module(*sequences(module, data), **data.context, generator=seeded())


def beside_the_exact_filter(make, noise, dtype):
    system = tracker(noise)
    module, data = make(system), ti.simulate(system, ti.KF(system), 2, 5, seed=0)
    exact = run((ti.KF if isinstance(module, ti.ForwardFilter) else ti.InverseKF)(system), data)
    out = run(module.to(dtype), data.to(dtype))
    gradients = torch.autograd.grad(out.mean.sum() + out.cov.sum() + out.log_likelihood.sum(), [*module.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert torch.linalg.eigvalsh(out.cov).min() > 0
    return out, exact


@pytest.mark.parametrize("noise", SINGULAR)
def test_the_kf_with_singular_process_noise_is_the_textbook_one(noise):
    y = torch.randn(1, 8, 1, dtype=torch.float64)
    out, f, mean, cov = ti.KF(tracker(noise))(y), double(VELOCITY), double([0, 0]), double([[1, 0], [0, 1]])
    for k in range(8):
        mean, cov = f @ mean, f @ cov @ f.T + double(SINGULAR[noise])
        gain = cov[0] / (cov[0, 0] + 1)
        mean, cov = mean + gain * (y[0, k] - mean[0]), cov - gain.outer(cov[0])
        assert_close(out.mean[0, k], mean)
        assert_close(out.cov[0, k], cov)


@pytest.mark.parametrize("noise", SINGULAR)
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize("make", [ti.EKF, ti.UKF, ti.CKF, ti.QKF, ti.InverseEKF, ti.InverseUKF, ti.InverseCKF])
def test_gaussian_filters_stay_exact_with_singular_process_noise(make, noise, dtype, atol):
    assert_same(*beside_the_exact_filter(make, noise, dtype), atol)


SAMPLING = {
    **{name: partial(getattr(ti, name), particles=10_000) for name in ("PF", "GPF", "InversePF")},
    "EnKF": partial(ti.EnKF, members=10_000),
    "EnKF-deterministic": partial(ti.EnKF, members=10_000, deterministic=True),
    "InverseEnKF": lambda system: ti.InverseEnKF(system, ti.KF(system), 10_000),
}


@pytest.mark.parametrize("noise", SINGULAR)
@pytest.mark.parametrize("name", SAMPLING)
def test_sampling_filters_follow_the_exact_one_with_singular_process_noise(name, noise):
    out, exact = beside_the_exact_filter(SAMPLING[name], noise, torch.float32)
    # Five standard errors, for an effective sample of 400.
    assert_close((out.mean - exact.mean) / exact.std, 0.0, atol=0.25)
    assert_close(out.std / exact.std, 1.0, atol=0.18)


DIVERGING = {
    **{name: getattr(ti, name) for name in ("EKF", "SOEKF", "UKF", "GSEKF", "EnKF", "PF", "GPF")},
    **{name: getattr(ti, name) for name in ("InverseEKF", "InverseUKF", "InverseEnKF", "InversePF", "InverseGPF")},
    "PF-soft": partial(ti.PF, resampler=Soft()),
    "PF-regularised": partial(ti.PF, resampler=Regularised()),
    "PF-ot": partial(ti.PF, particles=20, resampler=OptimalTransport(tolerance=1e-12)),
}


@pytest.mark.parametrize("min_batch", [1, math.inf], ids=["unrolled", "library"])
@pytest.mark.parametrize("name", DIVERGING)
def test_a_diverged_run_is_named_and_leaves_the_numbers_of_the_others_alone(monkeypatch, name, min_batch):
    monkeypatch.setattr(unrolled, "MIN_BATCH", min_batch)
    eye = torch.eye(2)
    system = random_walk(f=lambda x, u: x * u.sqrt(), h=eye, g=eye, input_dim=1, prior=ti.Gaussian([0.0, 0.0], 1.0))
    module, u = DIVERGING[name](system), torch.ones(3, 5, 1, dtype=torch.float64)
    data = ti.simulate(system, ti.KF(system), 3, 5, seed=0, u=u)
    healthy = run(module, data)
    data.u[2, 2] = -1
    with pytest.warns(ti.DivergenceWarning, match=r"diverged in 1 of 3 runs: run 2 at step 3\."):
        out = run(module, data)
    assert out.finite.tolist() == [[True] * 5, [True] * 5, [True, True, False, False, False]]
    # A lost run is not resampled, so from then on the others get other random numbers.
    steps = 2 if "GPF" in name else 3 if "PF" in name and name != "PF-ot" else 5
    assert_close(out.mean[:2, :steps], healthy.mean[:2, :steps])
    assert_close(out.cov[:2, :steps], healthy.cov[:2, :steps])
    assert out.log_likelihood[:2].isfinite().all()


def test_an_overflow_is_reported_for_the_first_five_runs():
    ekf, u = ti.EKF(random_walk(f=lambda x, u: x * u, input_dim=1)).float(), torch.ones(8, 9, 1)
    for index in range(1, 8):
        u[index, index] = 1e30
    with pytest.warns(ti.DivergenceWarning, match=r"7 of 8 runs: run 1 at step 2, .* run 5 at step 6, \.\.\.$"):
        out = ekf(torch.ones(8, 9, 1), u=u)
    assert out.finite.sum(1).tolist() == [9, *range(1, 8)]
