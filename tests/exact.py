"""Textbook Kalman filters in 150-digit decimals. They share no code with torchinv, and rounding cannot reach them."""

from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np

DIGITS = 150


class Linear(NamedTuple):
    f: list  # one for each step, like q
    q: list
    h: np.ndarray
    r: np.ndarray
    g: np.ndarray
    action_noise: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class Result(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float


def exact(array):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(array, float))


def _inverse_and_determinant(matrix):
    size = len(matrix)
    rows, determinant = np.concatenate([matrix, exact(np.eye(size))], 1), Decimal(1)
    for i in range(size):
        determinant *= rows[i, i]
        rows[i] = rows[i] / rows[i, i]
        for j in set(range(size)) - {i}:
            rows[j] = rows[j] - rows[j, i] * rows[i]
    return rows[:, size:], determinant


def _update(mean, cov, h, r, y):
    """The posterior, the gain and the log-density. NaN in `y` is skipped."""
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, cov, None, 0.0
    h, residual = exact(h[seen]), exact(y[seen]) - exact(h[seen]) @ mean
    precision, determinant = _inverse_and_determinant(h @ cov @ h.T + exact(r[seen][:, seen]))
    gain = cov @ h.T @ precision
    log_density = -(float(residual @ precision @ residual + determinant.ln()) + seen.sum() * np.log(2 * np.pi)) / 2
    return mean + gain @ residual, cov - gain @ h @ cov, gain, log_density


def _result(rows, log_likelihood):
    return Result(*(np.array(column, float) for column in zip(*rows, strict=True)), log_likelihood)


def kalman(model, y, predicted=False):
    """With `predicted`, each row's estimate is the one before its own measurement."""
    with localcontext(prec=DIGITS):
        mean, cov, rows, total = exact(model.mean), exact(model.cov), [], 0.0
        for f, q, row in zip(map(exact, model.f), map(exact, model.q), y, strict=True):
            before = f @ mean, f @ cov @ f.T + q
            mean, cov, _, log_density = _update(*before, model.h, model.r, row)
            rows.append(before if predicted else (mean, cov))
            total += log_density
        return _result(rows, total)


def inverse_kalman(model, x, a, predicted=False):
    """The Kalman filter of the attacker's mean. With `predicted`, both sides use the data before each row."""
    with localcontext(prec=DIGITS):
        mean, rows, total = exact(model.mean), [], 0.0
        cov = theirs = exact(model.cov)
        h, r, identity = exact(model.h), exact(model.r), exact(np.eye(len(mean)))
        for f, q, state, action in zip(map(exact, model.f), map(exact, model.q), exact(x), a, strict=True):
            mean, cov = f @ mean, f @ cov @ f.T
            if predicted:
                rows.append((mean, cov))
                mean, cov, _, log_density = _update(mean, cov, model.g, model.action_noise, action)
            _, theirs, gain, _ = _update(mean, f @ theirs @ f.T + q, model.h, model.r, np.zeros(len(h)))
            kept = identity - gain @ h
            mean, cov = kept @ mean + gain @ h @ state, kept @ cov @ kept.T + gain @ r @ gain.T
            if not predicted:
                mean, cov, _, log_density = _update(mean, cov, model.g, model.action_noise, action)
                rows.append((mean, cov))
            total += log_density
        return _result(rows, total)
