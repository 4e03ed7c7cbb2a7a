"""Envelope studies of a nonlinear search, against a loop of SciPy's least squares with warm starts."""

import numpy as np
from scipy import optimize

import fstensor as fs
from tests.benchmarks import machine

# The formula, the parameters, the mean, and its gradient for SciPy.
UPTAKE = (
    "y ~ a*(1 - exp(-b*x))",
    {"a": 4.3, "b": 0.2},
    lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    lambda b, x: np.column_stack([1 - np.exp(-b[1] * x), b[0] * x * np.exp(-b[1] * x)]),
)


def _logistic_gradient(b, x):
    share = 1 / (1 + np.exp((b[2] - x) / b[3]))
    slope = b[1] * share * (1 - share) / b[3]
    return np.column_stack([np.ones(len(x)), share, -slope, slope * (b[2] - x) / b[3]])


LOGISTIC = (
    "y ~ a + b/(1 + exp((c - x)/d))",
    {"a": 2, "b": 5, "c": 8, "d": 1.5},
    lambda b, x: b[0] + b[1] / (1 + np.exp((b[2] - x) / b[3])),
    _logistic_gradient,
)


def _loop(x, y, params, mean, gradient=None):
    """Only the steps, from the true parameters: no robust start, and no statistic."""
    residual = mean(params, x) - y
    tuned = {"method": "lm", "jac": lambda b, x, y: gradient(b, x)} if gradient else {}
    for m in range(2 * len(params), len(y) + 1):
        rows = np.argsort(np.abs(residual))[:m]
        fit = optimize.least_squares(lambda b, x, y: mean(b, x) - y, params, args=(x[rows], y[rows]), **tuned)
        params, residual = fit.x, mean(fit.x, x) - y


def _row(title, curve, n, spread, count):
    (formula, params, mean, gradient), x = curve, np.linspace(0.5, 15, n)
    truth, looped = np.array(list(params.values()), dtype=float), max(1, 300 // n)
    samples = mean(truth, x) + np.random.default_rng(0).normal(0, spread, (looped, n))
    ds = fs.search({"x": x, "y": samples[0]}, formula, model="nonlinear", params=params).fs.monitor("mdr")
    ds.fs.simulate(2).fs.envelope("mdr")

    def baseline(*tuned):
        return (
            count / looped * machine.seconds(lambda: [_loop(x, y, truth, mean, *tuned) for y in samples], 1)
        )

    took = machine.seconds(lambda: ds.fs.simulate(count).fs.envelope("mdr").load(), 2)
    baselines = {"SciPy": baseline(), "SciPy's lm with a written gradient": baseline(gradient)}
    return f"Nonlinear envelope of `mdr`, {title}, n = {n}, {count:,} replicates", took, baselines


def rows():
    yield _row("2 parameters", UPTAKE, 27, 0.5, 2000)
    yield _row("4 parameters", LOGISTIC, 100, 0.2, 300)
