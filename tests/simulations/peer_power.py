"""The power of the outlier rule beside FSR and FSM of the R package fsdac, on the same samples."""

import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import fstensor as fs
from fstensor.answer import normal_rule as signal
from tests.benchmarks.peers import installed

_SCRIPT = """
suppressMessages(library(fsdac)); set.seed(0)
values <- array(readBin("samples", "double", {n} * 5 * {count}), c(5, {n}, {count}))
for (i in seq_len({count})) {{
  d <- t(values[, , i])
  invisible(capture.output(found <- {call}$outliers))
  cat("units", found[!is.na(found) & found > 0], "\\n", file = "found", append = TRUE)
}}
"""
_CALLS = {
    "Regression": "FSR(d[, 1], d[, -1], nsamp = 200, msg = FALSE)",
    "Multivariate": "FSM(d, msg = FALSE)",
}
# From the loosest rule to ours: the share of the small-sample correction, and a factor on the whole curve.
_SETTINGS = [(0, factor) for factor in (1.2, 1.16, 1.13, 1.1, 1.08, 1.06, 1.04, 1.02)]
_SETTINGS += [(share, 1) for share in (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)]


def samples(model, n, count, bad):
    """The first `bad` units are moved by 5 standard deviations: in y, or along the diagonal."""
    values = np.random.default_rng([n, bad, len(model)]).normal(size=(count, n, 5))
    values[:, :bad] += [5, 0, 0, 0, 0] if model == "Regression" else np.sqrt(5)
    return values


def theirs(model, values):
    count, n, _ = values.shape
    with tempfile.TemporaryDirectory() as folder:
        values.tofile(Path(folder, "samples"))
        Path(folder, "run.R").write_text(_SCRIPT.format(n=n, count=count, call=_CALLS[model]))
        subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, check=True)
        lines = Path(folder, "found").read_text().splitlines()
    return np.array([np.isin(np.arange(n) + 1, np.array(line.split()[1:], float)) for line in lines])


def _search(model, one):
    return (
        fs.search(y=one[:, 0], X=one[:, 1:], lam=1, n_subsets=200)
        if model == "Regression"
        else fs.search(y=one)
    )


def _loosened(ds, setting):
    (share, factor), whole = setting, signal.overfit
    with mock.patch.object(signal, "overfit", lambda *args: (1 + share * (whole(*args) - 1)) / factor):
        return ds.fs.outliers(rule="normal").outlier.values.ravel()


def _cell(model, n, count):
    clean, bad = samples(model, n, count, 0), n // 10
    alarms, default_alarms = np.zeros(len(_SETTINGS)), 0
    for ds in (_search(model, one) for one in clean):
        for position, setting in enumerate(_SETTINGS):
            if not _loosened(ds, setting).any():
                break
            alarms[position] += 1 / count
        else:
            default_alarms += ds.fs.outliers().outlier.values.any() / count
    their_alarms = theirs(model, clean).any(axis=1).mean()
    matched = int(np.abs(alarms - their_alarms).argmin())
    dirty = samples(model, n, count // 3, bad)
    searches = [_search(model, one) for one in dirty]
    found = [
        (default_alarms, [ds.fs.outliers().outlier.values.ravel() for ds in searches]),
        (their_alarms, theirs(model, dirty)),
        (alarms[matched], [_loosened(ds, _SETTINGS[matched]) for ds in searches]),
    ]
    return [(f"{np.mean(np.array(flags)[:, :bad]):.0%}", f"{rate:.1%}") for rate, flags in found]


def table(pool, count=500):
    if not installed("fsdac"):
        raise SystemExit("This table needs R with the package fsdac.")
    yield ["Model", "n", "Rule", "Moved units found", "False alarms"]
    for model in _CALLS:
        for n in (40, 60, 100):
            cells = pool.apply(_cell, (model, n, count))
            for rule, rates in zip(("fstensor", "fsdac", "fstensor, loosened"), cells, strict=True):
                yield [model, str(n), rule, *rates]
