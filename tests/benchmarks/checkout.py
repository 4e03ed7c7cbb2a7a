"""This checkout beside another, such as the last release. Each has a process, and they are timed by turns.

Run as a script, this is one such process: it reads the titles of cases, and prints their seconds. So the
cases use only the released interface.
"""

import contextlib
import functools
import itertools
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import fstensor as fs
from tests.benchmarks import dependent, machine, nonlinear, speed

_ROOT = Path(__file__).resolve().parents[2]


def _cases():
    """Each title, with the call to time."""
    seeds = itertools.count()
    wool, soil, iris = map(fs.load_example, ("wool", "soil", "iris"))
    small, large = speed.regression_table(200), speed.regression_table(100_000)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(67, 3))
    counts = {"y": rng.poisson(np.exp(1 + 0.3 * X[:, 0])), "X": X, "model": "poisson"}
    x = np.linspace(0.5, 15, 27)
    curve = {"x": x, "y": 4.3 * (1 - np.exp(-0.2 * x)) + rng.normal(0, 0.5, 27)}
    formula, params = nonlinear.UPTAKE[:2]

    def score(table, formula):
        return lambda: fs.search(table, formula, lam=0).fs.monitor("score").score.values

    def envelope(name, count, *data, **options):
        return lambda: (
            fs.search(*data, **options).fs.simulate(count, seed=next(seeds)).fs.envelope(name).load()
        )

    def anew(table, **options):
        """The latest estimates of θ are kept, so each call has new numbers."""
        return lambda: fs.search(
            table.assign(y=table.y * (1 + 1e-6 * next(seeds))), "y ~ 1", lam=1, **options
        )

    on_wool = wool, "cycles ~ length + amplitude + load"
    on_small = small, "y ~ a + b + c + d"
    return {
        "Wool, search and `score`": score(*on_wool),
        "n = 200, search and `score`": score(*on_small),
        "n = 100,000, search and `score`": score(large, on_small[1]),
        "Wool, envelope of `score`": envelope("score", 50_000, *on_wool, lam=0),
        "Soil, envelope of `glr`": envelope("glr", 1000, soil),
        "Iris, envelope of `min_distance`": envelope("min_distance", 1000, iris, groups="species"),
        "Poisson, envelope of `link_test`": envelope("link_test", 2000, **counts),
        "Nonlinear, envelope of `mdr`": envelope(
            "mdr", 1000, curve, formula, model="nonlinear", params=params
        ),
        "Time series, n = 1,000": anew(dependent.series(1000), model="time-series", time="t"),
        "Kriging, n = 500": anew(dependent.field(500)[0], model="spatial", coords=["east", "north"]),
        "n = 200, search and answer": lambda: fs.search(*on_small).fs.recommend(),
        "n = 200, outliers of 1,000 replicates": lambda: (
            fs.search(*on_small, lam=0).fs.simulate(1000).fs.outliers(replicate="all")
        ),
    }


@contextlib.contextmanager
def _timer(root):
    """A function from a case's title to its seconds in that checkout."""
    paths = {"PYTHONPATH": os.pathsep.join([str(root), str(root / "plugins")]), "FSTENSOR_COMPILE": "always"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen([sys.executable, "-P", __file__], env=os.environ | paths, **pipes) as process:

        def seconds(title):
            print(title, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def against(other):
    """Our time over that of the checkout at this path."""
    with _timer(_ROOT) as ours, _timer(Path(other).resolve()) as theirs:
        for title in _cases():
            sides = [functools.partial(side, title) for side in (ours, theirs)]
            for side in sides:
                side()  # compiles
            yield title, machine.ratios(*sides)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = _cases()
    for line in sys.stdin:
        print(machine.seconds(cases[line.strip()], 0.3), flush=True)
