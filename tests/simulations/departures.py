"""What the answer makes of errors that are not normal, with and without outliers among them."""

import numpy as np

import fstensor as fs

FINDINGS = {
    "t₅": "heavy tails",
    "Laplace": "heavy tails",
    "threefold spread": "unequal variance",
    "rounding": "rounding",
}
# Regressors and responses; and whether the units are in two groups.
MODELS = {"Regression": (3, 1, False), "Three responses": (0, 3, False), "Two groups": (0, 2, True)}


def sample(rng, n, errors, model="Regression", moved=0.0):
    """Errors of scale 1. The first `moved` share of the units lie 20 from their place, on either side."""
    p, v, grouped = MODELS[model]
    p = p or int(errors == "threefold spread" and not grouped)
    X, group = rng.uniform(-1, 1, (n, p)), rng.integers(2, size=n) * grouped
    if errors == "t₅":
        noise = rng.standard_t(5, (n, v))
    elif errors == "Laplace":
        noise = rng.laplace(size=(n, v))
    else:
        noise = rng.normal(size=(n, v))
    if errors == "threefold spread":
        noise *= 1 + 2 * group[:, None] if grouped else 2 + X[:, :1]
    y = 60 + (4 * X.sum(axis=1) + 5 * group)[:, None] + noise
    y = np.round(2 * y) / 2 if errors == "rounding" else y
    y[: round(moved * n), 0] += 20 * rng.choice([-1, 1], round(moved * n))
    return {"y": y, "X": X if p else None, "groups": group if grouped else None}


def rates(n, errors, model, count):
    """The share flagged, the share of samples with the right finding, and the share of moved units found."""
    rng, found = np.random.default_rng([n, *errors.encode(), *model.encode()]), []
    for _ in range(count):
        answer = fs.search(**sample(rng, n, errors, model), lam=1).fs.recommend()
        flags = fs.search(**sample(rng, n, errors, model, 0.03), lam=1).fs.outliers().outlier.values.ravel()
        found.append(
            [len(answer.outliers) / n, FINDINGS[errors] in answer.findings, flags[: round(0.03 * n)].mean()]
        )
    return np.mean(found, axis=0)


def table(pool, counts=((200, 100), (20_000, 4))):
    yield ["Model", "Errors", "n", "Units flagged", "Right finding", "Moved units found"]
    jobs = [(n, errors, model, count) for model in MODELS for errors in FINDINGS for n, count in counts]
    for (n, errors, model, _), found in zip(jobs, pool.starmap(rates, jobs, chunksize=1), strict=True):
        yield [model, errors, f"{n:,}", *map(format, found, (".2%", ".0%", ".1%"))]
