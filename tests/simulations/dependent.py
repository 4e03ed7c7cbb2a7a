"""False alarms and outliers found with dependent errors, with θ estimated from each sample.

Planted units are moved by a number of σ, the median standard deviation of predicting a unit from those in
the rows before it.
"""

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.findings import findings
from fstensor.dataset.schema import State
from tests.reference.dependent import field_covariance, series_covariance

_BATCH = 50
SERIES = {
    "Noise alone, n = 100": (100, (1, 0), {}),
    "Level 0.1, n = 100": (100, (1, 0.1), {}),
    "Level 1, n = 50": (50, (1, 1), {}),
    "Level 1, n = 300": (300, (1, 1), {}),
    "Random walk, n = 100": (100, (0, 1), {}),
    "Level 0.5, slope 0.01, seasonal 0.1, n = 120": (
        120,
        (1, 0.5, 0.01, 0.1),
        {"slope": True, "seasonal": 12},
    ),
}
FIELDS = {
    "Exponential, nugget 0.1, n = 50": (50, (0.1, 1, 0.3), {}),
    "Exponential, nugget 0.1, n = 200": (200, (0.1, 1, 0.3), {}),
    "Spherical, nugget 0.5, n = 100": (100, (0.5, 1, 0.5), {"correlation": "spherical"}),
    "Matérn, nugget 0.01, n = 100": (100, (0.01, 1, 0.3), {"correlation": "matern"}),
}


def _batch(title, planted, size, batch):
    """For each sample: a good unit flagged, the share of planted ones flagged, a shift, another finding."""
    n, theta, options = (SERIES | FIELDS)[title]
    rng, found = np.random.default_rng([batch, size, *(title + planted).encode()]), []
    if title in SERIES:
        places = np.column_stack([np.arange(n), np.zeros(n)])
        V = series_covariance(np.arange(n), *theta, period=options.get("seasonal", 0))
        options = {"model": "time-series", "time": "a", **options}
    else:
        places = rng.random((n, 2))
        V = field_covariance(places, *theta, **options)
        options = {"model": "spatial", "coords": ["a", "b"], **options}
    root = np.linalg.cholesky(V)
    for _ in range(_BATCH):
        x, moved, centre = rng.normal(size=n), np.zeros(n), rng.integers(n // 4, 3 * n // 4)
        if planted == "spikes":
            moved[rng.choice(n, 5, replace=False)] = rng.choice([-1, 1], 5)
        elif planted == "together":
            moved[np.argsort(np.linalg.norm(places - places[centre], axis=1))[:5]] = 1
        elif planted == "shift":
            moved[centre:] = 1
        y = x + root @ rng.normal(size=n) + size * np.median(root.diagonal()) * moved
        table = pd.DataFrame({"y": y, "x": x, "a": places[:, 0], "b": places[:, 1]})
        bulk = Conclusion(State(fs.search(table, "y ~ x", lam=1, **options))).result
        words = {finding.word for finding in findings(bulk, advise=False)} - {""}
        bad = (moved != 0) & (planted != "shift")
        shift, others = "level shift" in words, words - {"level shift"}
        found.append([bulk.outlier[~bad].any(), bulk.outlier[bad].sum() / 5, shift, bool(others)])
    return found


def _rates(pool, title, planted, size, count):
    batches = [(title, planted, size, batch) for batch in range(count // _BATCH)]
    return np.vstack(pool.starmap(_batch, batches)).mean(axis=0)


def series_table(pool, clean=500, planted=50):
    yield ["Model", "False alarms", "False shifts", "Other findings", "Spikes, 6σ", "Run, 6σ", "Shift, 6σ"]
    for title in SERIES:
        alarms, _, shifts, others = _rates(pool, title, "", 0, clean)
        found = [_rates(pool, title, kind, 6, planted)[1] for kind in ("spikes", "together")]
        found.append(_rates(pool, title, "shift", 6, planted)[2])
        yield [title, *(f"{rate:.1%}" for rate in (alarms, shifts, others)), *(f"{one:.0%}" for one in found)]


def spatial_table(pool, clean=500, planted=50):
    yield ["Model", "False alarms", "Other findings", "Spikes, 6σ", "Pocket, 6σ", "Pocket, 8σ"]
    for title in FIELDS:
        alarms, _, _, others = _rates(pool, title, "", 0, clean)
        kinds = ("spikes", 6), ("together", 6), ("together", 8)
        found = [_rates(pool, title, *kind, planted)[1] for kind in kinds]
        yield [title, f"{alarms:.1%}", f"{others:.1%}", *(f"{one:.0%}" for one in found)]


TABLES = {"time-series": series_table, "spatial": spatial_table}
