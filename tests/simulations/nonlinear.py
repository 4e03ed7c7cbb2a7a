"""Clusters of outliers, six standard deviations off, where a curve has most leverage."""

import numpy as np

import fstensor as fs
from tests.simulations.planted import outliers, rates

CURVES = {
    "uptake": ("y ~ a*(1 - exp(-b*x))", {"a": 4, "b": 0.1}, lambda x: 5 * (1 - np.exp(-0.3 * x))),
    "logistic": (
        "y ~ a + b/(1 + exp((c - x)/d))",
        {"a": 0.5, "b": 4, "c": 7, "d": 1},
        lambda x: 1 + 5 / (1 + np.exp((8 - x) / 1.5)),
    ),
}
CASES = {
    "Uptake curve, n = 30, the last 3": (3, 30, "uptake"),
    "Uptake curve, n = 100, the last 10": (10, 100, "uptake"),
    "Four-parameter logistic, n = 100, the last 10": (10, 100, "logistic"),
}


def flagged(rng, planted, n, curve):
    (formula, params, mean), x, errors = CURVES[curve], np.linspace(0.5, 15, n), rng.normal(size=n)
    moved = np.arange(n - planted, n)
    errors[moved] += 6
    table = {"x": x, "y": mean(x) + 0.2 * errors}
    return outliers(fs.search(table, formula, model="nonlinear", params=params)), moved


def table(pool):
    return rates(pool, flagged, CASES)
