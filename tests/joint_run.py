"""A whole linear run as one Gaussian, in plain NumPy, and the same model for torchinv.

Each quantity is a matrix that multiplies (1, all the independent standard normals).
"""

from types import SimpleNamespace

import numpy as np
import torch

import torchinv as ti

F, B = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([0.5, -1.0])
H, G = np.array([[1.0, 0.4], [0.0, 1.0]]), np.array([[0.8, -0.5], [0.2, 0.6]])
Q, R, E = np.array([[0.5, 0.1], [0.1, 0.3]]), np.array([[0.8, 0.2], [0.2, 0.6]]), np.array([[0.7, -0.1], [-0.1, 0.9]])
START, START_COV, GUESS, GUESS_COV = np.array([1.0, -1.0]), 1.5, np.array([0.5, 0.0]), 0.7


def linear_system(counts=True, steering=0.0):
    """It uses t, dt, u and last_u, and if it `counts`, k too. With `steering`, the command moves the state."""
    f, b, h, g = map(torch.tensor, (F, B, H, G))

    def driven(x, dt, u, last_u):
        return x @ f.T + dt * (u - 0.5 * last_u) * b

    def counting(x, k, dt, u, last_u):
        return driven(x, dt, u, last_u) + k.cos()

    def steered(x, k, dt, u, last_u, command):
        return counting(x, k, dt, u, last_u) + steering * command

    return ti.System(
        steered if steering else counting if counts else driven,
        lambda x, t: x @ h.T + t.sin(),
        lambda xhat: xhat @ g.T + 0.1,
        process_noise=lambda dt: torch.tensor(Q) * dt[..., None],
        sensor_noise=R,
        action_noise=E,
        prior=ti.Gaussian(START, START_COV),
        inverse_prior=ti.Gaussian(GUESS, GUESS_COV),
        input_dim=1,
    ).double()


def joint(u, dt, path=None, counts=True, steering=0.0):
    """One run's x, y, xhat and a, each (steps, 2, 1 + normals). Given a `path`, as the defender sees them."""
    width, used = 3 + 6 * len(u), 1

    def constant(vector):
        return np.outer(vector * np.ones(2), np.eye(1, width))

    def noise(cov):
        nonlocal used
        used += 2
        return np.linalg.cholesky(cov) @ np.eye(2, width, used - 2)

    x, xhat, cov, rows = constant(START), constant(START), START_COV * np.eye(2), []
    if path is None:
        x = x + noise(cov)
    else:
        xhat = constant(GUESS) + noise(GUESS_COV * np.eye(2))
    for j in range(len(u)):
        drive = constant(dt[j] * (u[j, 0] - 0.5 * u[max(j - 1, 0), 0]) * B + counts * np.cos(j))
        drive, offset = drive + steering * (G @ xhat + constant(0.1)), constant(np.sin(dt[: j + 1].sum()))
        x = F @ x + drive + noise(Q * dt[j]) if path is None else constant(path[j])
        y = H @ x + offset + noise(R)
        xhat, cov = F @ xhat + drive, F @ cov @ F.T + Q * dt[j]
        gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R)
        xhat, cov = xhat + gain @ (y - H @ xhat - offset), cov - gain @ H @ cov
        rows.append((x, y, xhat, G @ xhat + constant(0.1) + noise(E)))
    return SimpleNamespace(**dict(zip(("x", "y", "xhat", "a"), map(np.array, zip(*rows, strict=True)), strict=True)))


def conditioned(wanted, observed, values):
    """The means and covariances of the rows `wanted`, given the `values` of the rows `observed` that are not NaN."""
    seen = ~np.isnan(values)
    given, spread = observed[seen], wanted[..., 1:]
    gain = spread @ np.linalg.pinv(given[:, 1:])
    rest = spread - gain @ given[:, 1:]
    return wanted[..., 0] + gain @ (values[seen] - given[:, 0]), rest @ rest.swapaxes(-1, -2)
