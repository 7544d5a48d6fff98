"""Conditions the joint Gaussian of all rows of a linear run, in 150-digit decimals. No smoother is involved."""

from decimal import localcontext

import numpy as np

from exact import DIGITS, Linear, _update, exact


def linear_model(system, steps, inverse=False):
    """The numbers of a system of matrices and constant noises."""
    x, at = system.probe()
    f, h, g = (part.function.matrix_like(x).numpy() for part in (system.dynamics, system.sensor, system.action))
    q, r, noise = (part.noise_cov(x, at).numpy() for part in (system.dynamics, system.sensor, system.action))
    prior = system.inverse_prior if inverse else system.prior
    mean = prior.expectation().expand(len(f)).numpy()
    return Linear([f] * steps, [q] * steps, h, r, g, noise, mean, prior.covariance(x[0, 0], at).numpy())


def _conditioned(mean, cov, moves, h, r, observations, lag):
    """`moves` are each row's (slope, offset, noise). Row k is given the rows up to k + lag."""
    dim, steps = len(mean), len(moves)
    means, joint = [], exact(np.zeros((steps * dim, steps * dim)))
    rows = [slice(k * dim, (k + 1) * dim) for k in range(steps)]
    for k, (slope, offset, noise) in enumerate(moves):
        mean, cov = slope @ mean + offset, slope @ cov @ slope.T + noise
        means.append(mean)
        joint[rows[k], rows[k]] = cov
        for earlier in rows[:k]:
            joint[rows[k], earlier] = slope @ joint[rows[k - 1], earlier]
            joint[earlier, rows[k]] = joint[rows[k], earlier].T
    means, found = np.concatenate(means), []
    for k, observation in enumerate(observations):
        means, joint, *_ = _update(means, joint, np.kron(np.eye(steps)[k], h), r, observation)
        found.append([(means[row], joint[row, row]) for row in rows])
    chosen = [found[-1 if lag is None else min(k + lag, steps - 1)][k] for k in range(steps)]
    return tuple(np.array(column, float) for column in zip(*chosen, strict=True))


def states_given(model, y, lag=None):
    """The mean (steps, n) and the covariance (steps, n, n) of x."""
    with localcontext(prec=DIGITS):
        moves = [(exact(f), 0, exact(q)) for f, q in zip(model.f[: len(y)], model.q, strict=False)]
        return _conditioned(exact(model.mean), exact(model.cov), moves, model.h, model.r, np.asarray(y), lag)


def estimates_given(model, attackers_cov, x, a, lag=None, one_step=False):
    """The same of the estimate of a KF. With `one_step`, of its prediction."""
    with localcontext(prec=DIGITS):
        theirs, h, r, moves = exact(attackers_cov), exact(model.h), exact(model.r), []
        last = exact(np.eye(len(theirs))), exact(np.zeros(len(theirs))), 0 * theirs
        for f, q, state in zip(map(exact, model.f), map(exact, model.q), exact(x), strict=False):
            _, theirs, gain, _ = _update(state, f @ theirs @ f.T + q, model.h, model.r, np.zeros(len(h)))
            update = exact(np.eye(len(f))) - gain @ h, gain @ h @ state, gain @ r @ gain.T
            moves.append((f @ last[0], f @ last[1], f @ last[2] @ f.T) if one_step else (update[0] @ f, *update[1:]))
            last = update
        return _conditioned(exact(model.mean), exact(model.cov), moves, model.g, model.action_noise, np.asarray(a), lag)
