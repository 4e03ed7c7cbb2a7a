"""How often the generalised linear models find outliers: in clean samples, and where some were planted."""

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.dataset.arguments import set_up_problem
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.records import search_observed
from fstensor.toolkit import Request, Searches, Start

_BATCH = 50


def _counts(mean, size=np.inf):
    def draw(rng, eta):
        mu = mean * np.exp(eta)
        return rng.poisson(mu if np.isinf(size) else rng.gamma(size, mu / size)), {"model": "poisson"}

    return draw


def _successes(trials, concentration=np.inf):
    def draw(rng, eta):
        chance = special.expit(eta - 0.5)
        if np.isfinite(concentration):
            chance = rng.beta(concentration * chance, concentration * (1 - chance))
        weights = np.full(len(eta), trials)
        return rng.binomial(trials, chance) / trials, {"model": "binomial", "weights": weights}

    return draw


LAWS = {
    "Poisson, mean 0.3": _counts(0.3),
    "Poisson, mean 2": _counts(2),
    "Poisson, mean 20": _counts(20),
    "Negative binomial, mean 5, size 2": _counts(5, 2),
    "Negative binomial, mean 100, size 10": _counts(100, 10),
    "Binary": _successes(1),
    "Binomial, 20 trials": _successes(20),
    "Beta-binomial, 20 trials": _successes(20, 8),
    "Gamma, shape 3": lambda rng, eta: (rng.gamma(3, np.exp(eta) / 3), {"model": "gamma"}),
    "Inverse Gaussian, shape 5": lambda rng, eta: (rng.wald(np.exp(eta), 5), {"model": "inverse-gaussian"}),
}


def sample(law, n, rng, planted=0, shift=0.0):
    """Three normal regressors. The first `planted` units lie together at x₁ = 4, with η off by `shift`."""
    X = rng.normal(size=(n, 3))
    X[:planted] = [4, 0, 0] + 0.2 * X[:planted]
    slopes = np.array([0.4, -0.3, 0.2]) * (3 if law == "Binary" else 1)
    y, arguments = LAWS[law](rng, X @ slopes + shift * (np.arange(n) < planted))
    return {"y": y, "X": X, **arguments}


def flagged(y, X, model, weights=None):
    """What `fs.search(...).fs.outliers()` flags, without the cost of the Dataset."""
    request = Request(None, None, y, X, None, weights, True, "raise")
    table, problem = set_up_problem(request, model, "box-cox", {}, ())
    bound, power = problem.model(problem), np.zeros(1)
    start = Start(problem, "lms", bound.usual_start(problem), 1000, 0, refine=True)
    steps = np.arange(start.size, len(y) + 1)
    searches = Searches(search_observed(start, [Hypothesis.at(power)], steps)[0], steps, steps)
    return bound.outliers(fs.Block(bound, searches, problem.y[None], power, table.responses))


def _flags(law, n, batch, planted=0, shift=0.0):
    rng = np.random.default_rng([list(LAWS).index(law), n, batch, planted])
    found = []
    while len(found) < _BATCH:
        arguments = sample(law, n, rng, planted, shift)
        if np.ptp(arguments["y"]):
            found.append(flagged(**arguments))
    return np.array(found)


def false_alarms(pool, count=500):
    sizes = (30, 200)
    yield ["Clean sample", *(f"n = {n:,}" for n in sizes)]
    for law in LAWS:
        runs = (pool.starmap(_flags, [(law, n, batch) for batch in range(count // _BATCH)]) for n in sizes)
        yield [law, *(f"{np.vstack(flags).any(axis=1).mean():.1%}" for flags in runs)]


def planted(pool, count=100):
    yield ["Bulk", "Shift in η", "Share found", "All 12 found", "Others flagged"]
    for law, shift in [
        ("Poisson, mean 2", 1.5),
        ("Poisson, mean 20", -1.0),
        ("Poisson, mean 20", -2.0),
        ("Poisson, mean 20", 1.0),
        ("Negative binomial, mean 5, size 2", 3.0),
        ("Binomial, 20 trials", -3.0),
        ("Binary", -6.0),
        ("Binary", -12.0),
        ("Gamma, shape 3", 3.0),
    ]:
        flags = np.vstack(
            pool.starmap(_flags, [(law, 200, batch, 12, shift) for batch in range(count // _BATCH)])
        )
        found, others = flags[:, :12], flags[:, 12:].sum(axis=1)
        yield [
            law,
            f"{shift:g}",
            f"{found.mean():.0%}",
            f"{found.all(axis=1).mean():.0%}",
            f"{others.mean():.2f}",
        ]


TABLES = {"glm-clean": false_alarms, "glm-planted": planted}
