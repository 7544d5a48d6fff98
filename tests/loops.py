"""A linear closed loop with every option at once, for torchinv and in plain NumPy."""

from types import SimpleNamespace

import numpy as np
import torch
from scipy.stats import multivariate_normal

import torchinv as ti

# The first component moves on its own, but its noise is correlated with the others'.
TRUE = SimpleNamespace(
    F=np.array([[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.0, -0.3, 0.8]]),
    B=np.array([[0.0, 0.0], [0.6, -0.2], [0.1, 0.5]]),
    Q=np.array([[0.5, 0.2, 0.0], [0.2, 0.6, 0.1], [0.0, 0.1, 0.4]]),
    H=np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0]]),
    D=np.array([[0.3, 0.0], [-0.2, 0.4]]),
    R=np.array([[0.8, 0.2], [0.2, 0.5]]),
)
BELIEVED = SimpleNamespace(F=0.9 * TRUE.F, B=1.3 * TRUE.B, Q=2 * TRUE.Q, H=TRUE.H + 0.1, D=0 * TRUE.D, R=0.7 * TRUE.R)
G, E = np.array([[0.4, -0.6, 0.1], [0.0, 0.3, -0.5]]), np.array([[0.6, 0.1], [0.1, 0.9]])
START, START_COV, GUESS, GUESS_COV = np.array([1.0, -1.0, 0.5]), 1.5, np.array([0.5, 0.0, 1.0]), 0.7


def linear_loop(model=TRUE, varying=False, **overrides):
    """If `varying`, the functions also use the time, the input and the attacker's covariance."""
    f, b, h, d, g = (torch.tensor(matrix) for matrix in (model.F, model.B, model.H, model.D, G))
    parts = {
        "f": lambda x, command: x @ f.T + command @ b.T + 0.3,
        "h": lambda x, command: x @ h.T + command @ d.T - 0.2,
        "g": lambda xhat: xhat @ g.T + 0.1,
    }
    if varying:
        parts = {
            "f": lambda x, command, dt: x @ f.T + dt * (command @ b.T) + 0.3,
            "h": lambda x, command, u: u * (x @ h.T) + command @ d.T - 0.2,
            "g": lambda xhat, cov, t, u: xhat @ g.T / (1 + cov[..., 0, :1]) + 0.1 * t + u,
            "input_dim": 1,
        }
    noises = {"process_noise": model.Q, "sensor_noise": model.R, "action_noise": E}
    priors = {"prior": ti.Gaussian(START, START_COV), "inverse_prior": ti.Gaussian(GUESS, GUESS_COV)}
    return ti.System(**(parts | noises | priors | overrides)).double()


def brute_force(x, a, believed=TRUE, u=None, dt=None, exogenous=False, smoothed=False):
    """One run's means, covariances and log-likelihood, from the joint Gaussian of everything after the first x.

    Each quantity is a matrix that multiplies (1, all the independent standard normals). With `smoothed`, each row is
    given the whole run.
    """
    steps, varying = len(x), u is not None
    width, used = 4 + 7 * steps, 1

    def constant(vector):
        return np.outer(vector, np.eye(width)[0])

    def noise(cov):
        nonlocal used
        used += len(cov)
        return np.linalg.cholesky(cov) @ np.eye(width)[used - len(cov) : used]

    def act(xhat, cov, k):
        if not varying:
            return G @ xhat + constant([0.1, 0.1])
        return G @ xhat / (1 + cov[0, 0]) + constant(np.ones(2) * (0.1 * dt[:k].sum() + u[max(k - 1, 0), 0]))

    xhat, cov = constant(GUESS) + noise(GUESS_COV * np.eye(3)), START_COV * np.eye(3)
    state, seen, values, means, covs, given = constant(x[0]), [], [], [], [], 0.0
    path = []
    for k in range(steps):
        command = act(xhat, cov, k)
        length, scale = (dt[k], u[k, 0]) if varying else (1.0, 1.0)
        if length > 0:
            if k:
                state = TRUE.F @ state + length * TRUE.B @ command + constant([0.3] * 3) + noise(TRUE.Q)
                seen, values = [*seen, *state], [*values, *x[k]]
                given += multivariate_normal.logpdf(x[k, 0], TRUE.F[0] @ x[k - 1] + 0.3, TRUE.Q[0, 0])
            xhat = believed.F @ xhat + length * believed.B @ command + constant([0.3] * 3)
            cov = believed.F @ cov @ believed.F.T + believed.Q
        y, sight = scale * TRUE.H @ state + TRUE.D @ command + noise(TRUE.R), scale * believed.H
        gain = cov @ sight.T @ np.linalg.inv(sight @ cov @ sight.T + believed.R)
        xhat, cov = xhat + gain @ (y - sight @ xhat - believed.D @ command), cov - gain @ sight @ cov
        observed = ~np.isnan(a[k])
        seen, values = [*seen, *(act(xhat, cov, k + 1) + noise(E))[observed]], [*values, *a[k, observed]]
        rows = np.reshape(seen, (-1, width))
        joint, path = rows[:, 1:] @ rows[:, 1:].T, [*path, xhat]
        for asked in path * (k == steps - 1) if smoothed else [xhat]:
            cross = asked[:, 1:] @ rows[:, 1:].T
            means.append(asked[:, 0] + cross @ np.linalg.solve(joint, values - rows[:, 0]))
            covs.append(asked[:, 1:] @ asked[:, 1:].T - cross @ np.linalg.solve(joint, cross.T))
    log_likelihood = multivariate_normal.logpdf(values, rows[:, 0], joint) if values else 0.0
    return np.array(means), np.array(covs), log_likelihood - exogenous * given


def adaptive_radar():
    """It trades range against speed, by which of the two it knows less well, and by the speed."""

    def waveform(xhat, cov):
        return 0.5 * (cov[..., 0, :1] / cov[..., 1, 1:]).log() + torch.tanh(xhat[..., 1:])

    return ti.System(
        [[0.9, 0.5], [0.0, 0.9]],
        [[1.0, 0.0], [0.0, 1.0]],
        waveform,
        process_noise=0.3,
        sensor_noise=lambda command: torch.cat([-command, command], -1).exp().diag_embed(),
        action_noise=0.05,
        prior=ti.Gaussian([0.0, 0.0], 1.0),
        initial_estimate=ti.Gaussian([0.0, 0.0], 1.0),
    ).double()
