"""A linear system, and its best moves by least squares in NumPy, which shares no code with the planner."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import lsq_linear

import torchinv as ti


def decoy(x, xhat):
    """Residuals that are zero where the attacker places the target at 10."""
    return xhat[..., 0] - 10


def offset(x, xhat):
    return (xhat - x)[:, -1, :1] - 3


def squared(residuals, scale=1.0):
    return lambda x, xhat: scale * (residuals(x, xhat) ** 2).reshape(len(x), -1).sum(1)


@dataclass
class Linear:
    f: np.ndarray = field(default_factory=lambda: np.array([[1.0, 1.0], [0.0, 1.0]]))
    h: np.ndarray = field(default_factory=lambda: np.array([[1.0, 0.0]]))
    through: np.ndarray = field(default_factory=lambda: np.array([[0.5], [1.0]]))
    q: float = 0.1
    r: float = 1.0
    p: float = 1.0

    def system(self, **overrides):
        noises = {"process_noise": self.q, "sensor_noise": self.r, "action_noise": 0.5}
        prior = ti.Gaussian(np.zeros(len(self.f)), self.p)
        return ti.System(self.f, self.h, self.h, prior=prior, **noises | overrides)

    def gains(self, steps):
        """Each step's gain and innovation covariance."""
        f, h, cov = self.f, self.h, self.p * np.eye(len(self.f))
        for _ in range(steps):
            cov = f @ cov @ f.T + self.q * np.eye(len(f))
            spread = h @ cov @ h.T + self.r * np.eye(len(h))
            gain = cov @ h.T @ np.linalg.inv(spread)
            cov = cov - gain @ spread @ gain.T
            yield gain, spread

    def means(self, moves, x=0.0, xhat=0.0, k=0, drift=lambda k: 0.0):
        """Of x, xhat and the normalised innovation. `drift` of the row's number is known to the attacker."""
        x, xhat, rows = x + np.zeros(len(self.f)), xhat + np.zeros(len(self.f)), []
        for j, (gain, spread) in enumerate(list(self.gains(k + len(moves)))[k:]):
            x, xhat = self.f @ x + drift(k + j) + self.through @ moves[j], self.f @ xhat + drift(k + j)
            innovation = self.h @ (x - xhat)
            xhat = xhat + gain @ innovation
            rows.append((x, xhat, np.linalg.solve(np.linalg.cholesky(spread), innovation)))
        return [np.array(column)[None] for column in zip(*rows, strict=True)]

    def best(self, residuals, steps, effort, bound=np.inf, **start):
        count = steps * self.through.shape[1]
        trials = np.vstack([np.zeros(count), np.eye(count)]).reshape(count + 1, steps, -1)
        idle, *moved = (residuals(*self.means(moves, **start)[:2]).ravel() for moves in trials)
        slopes = np.vstack([(np.array(moved) - idle).T, np.sqrt(effort) * np.eye(count)])
        found = lsq_linear(slopes, np.r_[-idle, np.zeros(count)], (-bound, bound), method="bvls", tol=1e-14)
        return found.x.reshape(steps, -1)


CART = Linear()


def distance(plan, best):
    return np.linalg.norm(plan.moves.numpy() - best) / np.linalg.norm(best)
