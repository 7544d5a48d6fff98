"""A point-mass filter for a scalar state, in NumPy."""

import numpy as np

GRID = np.linspace(-14, 14, 701)


def normal(value, mean, variance):
    return np.exp(-((value - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def point_mass(prior, move, likelihood, observations):
    """The means and the log-likelihood, from the densities `move(new, old, row)` and `likelihood(observation)`."""
    mass, means, log_likelihood = prior / prior.sum(), [], 0.0
    for row, observation in enumerate(observations):
        mass = move(GRID[:, None], GRID, row) @ mass * (GRID[1] - GRID[0])
        mass = mass if np.isnan(observation).all() else mass * likelihood(observation)
        log_likelihood += np.log(mass.sum())
        mass = mass / mass.sum()
        means.append(mass @ GRID)
    return means, log_likelihood
