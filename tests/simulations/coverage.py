"""How often the fitted model's intervals and limits hold, and how often `flag` is wrong about a clean row."""

import numpy as np
import pandas as pd

import fstensor as fs

SAMPLES, NEW = 300, 2000
COEF = np.array([3.0, 0.5, -0.3, 0.2])
ERRORS = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "t₅": lambda rng, x: rng.standard_t(5, len(x)),
    "spread × 3": lambda rng, x: rng.normal(size=len(x)) * 3 ** (x / 4),
}
CASES = [
    *((n, "normal", share) for n in (100, 400) for share in (0, 0.1)),
    *((n, errors, 0) for errors in ("t₅", "spread × 3") for n in (100, 1000)),
]


def sample(rng, n, errors, share):
    x = rng.uniform(-2, 2, (n, 3))
    log_y = COEF[0] + x @ COEF[1:] + 0.2 * ERRORS[errors](rng, x[:, 0])
    log_y[: int(share * n)] += 0.2 * 6
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=np.exp(log_y))


def row(number):
    (n, errors, share), rng, found = CASES[number], np.random.default_rng([7, number]), []
    for _ in range(SAMPLES):
        fit = fs.search(sample(rng, n, errors, share), "y ~ a + b + c", lam=0).fs.fit()
        new, (low, high) = sample(rng, NEW, errors, 0), fit.conf_int().to_numpy().T
        limits = fit.predict(new[:200])
        held = new.y[:200].between(limits.lower, limits.upper).mean()
        found.append([((low < COEF) & (high > COEF)).mean(), held, fit.flag(new).outlier.mean()])
    coefficients, predictions, flagged = np.mean(found, axis=0)
    shares = f"{coefficients:.1%}", f"{predictions:.1%}", f"{flagged:.3%}", f"{0.01 / n:.3%}"
    return errors, f"{share:.0%}", f"{n:,}", *shares


def table(pool):
    yield "Errors", "Outliers", "n", "Coefficients", "Prediction limits", "Clean rows flagged", "0.01/n"
    yield from pool.imap(row, range(len(CASES)))
