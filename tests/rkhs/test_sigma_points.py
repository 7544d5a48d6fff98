"""The RKHS-UKF against a NumPy transcription of the thesis's UKF on two successive states (section 6.1.3)."""

import numpy as np
import pytest
import torch

import torchinv as ti
from helpers import assert_close


def f(x, lib=torch):
    return lib.stack([lib.sin(x[..., 0]) + 0.4 * x[..., 1], lib.cos(x[..., 0] * x[..., 1])], -1)


def h(x, lib=torch):
    return lib.stack([x[..., 0] + lib.sin(x[..., 1]), lib.tanh(x[..., 0] * x[..., 1])], -1)


def augmented_ukf(observations, kappa):
    """The means of the new state, and the running average that estimates Q from a first guess of 1."""
    weights = np.array([kappa] + [0.5] * 8) / (4 + kappa)

    def points(mean, cov):
        columns = np.linalg.cholesky((4 + kappa) * cov).T
        return mean + np.concatenate([np.zeros((1, 4)), columns, -columns])

    def cov_of(left, right):
        return (left - weights @ left).T * weights @ (right - weights @ right)

    z, cov, q, means = np.tile([0.5, -0.5], 2), np.eye(4), np.eye(2), []
    for k, y in enumerate(observations, 1):
        last = points(z, cov)[:, :2]
        moved = np.concatenate([f(last, np), last], 1)
        z, cov = weights @ moved, cov_of(moved, moved) + np.pad(q, (0, 2))
        predicted = points(z, cov)
        seen = h(predicted[:, :2], np)
        innovation_cov = cov_of(seen, seen) + 0.25 * np.eye(2)
        gain = cov_of(predicted, seen) @ np.linalg.inv(innovation_cov)
        z, cov = z + gain @ (y - weights @ seen), cov - gain @ innovation_cov @ gain.T
        smoothed = points(z, cov)
        noise = smoothed[:, :2] - f(smoothed[:, 2:], np)
        q = q + (noise.T * weights @ noise - q) / (k + 10)
        means.append(z[:2])
    return np.stack(means)


@pytest.mark.parametrize("kappa", [0.0, 5.0])
def test_the_points_span_two_states(kappa):
    prior = ti.Gaussian([0.5, -0.5], 1.0)
    noises = {"process_noise": 0.3, "sensor_noise": 0.25, "action_noise": 0.25}
    system = ti.System(f, h, h, **noises, prior=prior, inverse_prior=prior).double()
    data = ti.simulate(system, ti.EKF(system), 1, 12, seed=0)
    forward = ti.RKHSUKF(system, kappa, known=["f", "h", "R"], rescale_noise=False)(data.y)
    assert_close(forward.mean[0], augmented_ukf(data.y[0].numpy(), kappa))
    inverse = ti.InverseRKHSUKF(system, kappa=kappa, known=["f", "g", "R"], rescale_noise=False)(data.x, data.a)
    assert_close(inverse.mean[0], augmented_ukf(data.a[0].numpy(), kappa))
