"""Dependent errors by dense matrices, solved afresh for every unit."""

import numpy as np


def series_covariance(ticks, irregular, level, slope=0.0, seasonal=0.0, period=0):
    """The textbook state space form, with dummy seasonals, started from zero just before time 0."""
    size = 2 + max(period - 1, 1)
    T, Z, Q = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    T[:2, :2], T[2, 2:], Z[[0, 2]], Q[:3] = [[1, 1], [0, 1]], -1, 1, [level, slope, seasonal]
    T[3:, 2:-1] = np.eye(size - 3)
    responses = [Z]
    for _ in range(ticks.max()):
        responses.append(responses[-1] @ T)
    lag = ticks[:, None] - np.arange(ticks.max() + 1)
    loading = (np.array(responses)[np.maximum(lag, 0)] * (lag >= 0)[..., None] * np.sqrt(Q)).reshape(
        len(ticks), -1
    )
    return loading @ loading.T + irregular * np.eye(len(ticks))


def series_design(ticks, X, slope=False, period=0):
    seasons = [ticks % period == season for season in range(1, period)]
    return np.column_stack([X, *[ticks] * slope, *seasons])


def field_covariance(places, nugget, sill, length, correlation="exponential"):
    h = np.linalg.norm(places[:, None] - places, axis=-1) / length
    shape = {
        "exponential": np.exp(-h),
        "spherical": np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0),
        "matern": (1 + np.sqrt(3) * h) * np.exp(-np.sqrt(3) * h),
    }
    return sill * shape[correlation] + nugget * np.eye(len(places))


def krige(V, X, z, known, unit):
    """The best linear unbiased prediction of one unit from the `known` ones, and its error's variance."""
    k = X.shape[1]
    system = np.block([[V[np.ix_(known, known)], X[known]], [X[known].T, np.zeros((k, k))]])
    target = np.append(V[known, unit], X[unit])
    weights = np.linalg.solve(system, target)
    return weights[:-k] @ z[known], V[unit, unit] - weights @ target


def distances(V, X, z, member):
    """Each unit's standardised error of prediction from the members without itself."""
    found = np.zeros(len(z))
    for unit in range(len(z)):
        known = np.flatnonzero(member & (np.arange(len(z)) != unit))
        if np.linalg.matrix_rank(X[known]) == X.shape[1]:
            prediction, variance = krige(V, X, z, known, unit)
            found[unit] = (z[unit] - prediction) / np.sqrt(variance)
    return found


def generalised_least_squares(V, X, z, member):
    """The coefficients, their covariance, and the residual sum of squares."""
    inverse, X, z = np.linalg.inv(V[np.ix_(member, member)]), X[member], z[member]
    covariance = np.linalg.inv(X.T @ inverse @ X)
    coef = covariance @ X.T @ inverse @ z
    return coef, covariance, (z - X @ coef) @ inverse @ (z - X @ coef)


def next_subset(V, X, z, member):
    """The nearest unit joins; but a member that is farther, and beyond 2s, first leaves."""
    member, size = member.copy(), member.sum() + 1
    squares = distances(V, X, z, member) ** 2
    variance = generalised_least_squares(V, X, z, member)[2] / (member.sum() - X.shape[1])
    if squares[member].max() > max(squares[~member].min(), 4 * variance):
        member[np.argmax(squares * member)] = False
    while member.sum() < size:
        member[np.argmin(np.where(member, np.inf, distances(V, X, z, member) ** 2))] = True
    return member
