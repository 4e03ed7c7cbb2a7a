"""`fstensor run` on a small table with an empty kernel cache, and with a full one."""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import fstensor as fs
from fstensor.cli.compile import trial_table
from tests.benchmarks import footprint

_EXAMPLES = Path(fs.__file__).parent / "data" / "examples"
_PUBLISHED = {
    "regression": [_EXAMPLES / "poison_modified.csv", "--formula", "time ~ poison + treatment"],
    "multivariate": [_EXAMPLES / "soil.csv"],
    "discriminant": [_EXAMPLES / "iris.csv", "--groups", "species"],
}


def _arguments(model, table):
    options = dict(model.trials[0])
    formulas = options.pop("formula")
    yield from (table, "--model", model.name)
    for formula in [formulas] if isinstance(formulas, str) else formulas:
        yield from ("--formula", formula)
    for name, value in options.items():
        text = value if isinstance(value, str) else json.dumps(value)
        yield from (f"--lam={text}",) if name == "lam" else ("--option", f"{name}={text}")


def _first_and_later(run, cache):
    first = footprint._process(run, NUMBA_CACHE_DIR=str(cache), FSTENSOR_COMPILE="auto")
    return first[0], footprint._process(run)[0]


def times():
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        trial_table(48).to_csv(table, index=False)
        for name, model in fs.list_models().items():
            run = ["-m", "fstensor", "run", *map(str, _PUBLISHED.get(name) or _arguments(model, table)), "-o"]
            try:
                pairs = [_first_and_later(run, Path(folder, f"{name}{turn}")) for turn in range(2)]
                yield name, *map(min, zip(*pairs, strict=True))
            except subprocess.CalledProcessError:
                print(f"Left out, since it failed: python {shlex.join(run)} out.nc", file=sys.stderr)
