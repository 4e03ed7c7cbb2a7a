"""Writes the fixtures. Run it only with the release that they stand for: see fixtures/README.md."""

import ast
import dataclasses
import inspect
import json
import pickle
import re
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd

import fstensor as fs
from fstensor import estimators, toolkit
from tests.released import programs
from tests.released.programs import FIXTURES


def write_table():
    rng, n = np.random.default_rng(0), 40
    x, x2 = rng.uniform(1, 2, (2, n))
    east, north = rng.uniform(0, 1, (2, n))
    units, t = pd.RangeIndex(1, n + 1, name="unit"), np.arange(n)
    remote = units.isin([7, 23])
    columns = {"x": x, "x2": x2, "east": east, "north": north, "t": t, "site": np.where(t % 2, "a", "b")}
    columns["y"] = np.exp(2 * x + rng.normal(0, 0.15, n) + 1.5 * remote)
    columns["y2"] = np.exp(x2 + rng.normal(0, 0.15, n) + 0.3 * (t % 2))
    columns["signed"] = 8 * (x - 1.5) + rng.normal(0, 0.5, n) + 6 * remote
    columns["count"] = rng.poisson(np.exp(x + x2)) + 60 * remote
    columns["trials"] = np.full(n, 20)
    columns["share"] = rng.binomial(20, x / 3) / 20
    columns["level"] = 20 + rng.normal(0, 0.4, n).cumsum() + t % 4 + rng.normal(0, 0.3, n) + 6 * remote
    columns["height"] = 10 + 2 * np.sin(4 * east) + 2 * north**2 + rng.normal(0, 0.2, n) + 4 * remote
    columns["vouched"] = (units == 7).astype(int)
    pd.DataFrame(columns, units).round(3).to_csv(FIXTURES / "table.csv")


def write_archives():
    for name in programs.SEARCHES:
        ds = fs.open_archive(programs.study(name).fs.save(FIXTURES / f"{name}.nc"))
        np.savez_compressed(FIXTURES / f"{name}.npz", **programs.answers(ds))


def write_interrupted_save():
    """Ctrl-C comes as the fourth block is about to be kept."""
    replace = Path.replace

    def interrupted(path, target):
        if target.name == "3.blocks":
            raise KeyboardInterrupt
        return replace(path, target)

    with dask.config.set({"array.chunk-size": "64KiB"}):
        programs.long_study().fs.save(FIXTURES / "finished.nc")
        try:
            with mock.patch.object(Path, "replace", interrupted):
                programs.long_study().fs.save(FIXTURES / "interrupted.nc")
        except KeyboardInterrupt:
            (listing,) = FIXTURES.glob("interrupted.nc.partial/*/code.json")
    # The listing names the files of the code that ran, whose folders are of no interest.
    files = json.loads(listing.read_text())
    ours = {name: [Path(file).name, digest] for name, (file, digest) in files.items() if "fstensor" in name}
    listing.write_text(json.dumps(ours, sort_keys=True))


def write_sweeps():
    for name, grid in programs.sweeps().items():
        fs.sweep(programs.cell, FIXTURES / "sweeps" / name, **grid)


def write_estimators():
    table = programs.table()
    fitted = {
        "transformer": estimators.RobustPowerTransformer().fit(table[["y", "signed"]]),
        "regressor": estimators.ForwardSearchRegressor(lam="auto").fit(table[["x", "x2"]], table.y),
        "detector": estimators.ForwardSearchOutlierDetector(lam=[1, 0]).fit(table[["x", "y"]]),
    }
    for name, estimator in fitted.items():
        (FIXTURES / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        np.savez_compressed(FIXTURES / f"{name}.npz", **programs.estimator_results(estimator))


def write_toolkit():
    """Its exports, and those members of its modules and classes that the release's plugins and docs use."""
    root = Path(fs.__file__).parents[1]
    nodes = [node for file in root.glob("plugins/**/*.py") for node in ast.walk(ast.parse(file.read_text()))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    documented = set(re.findall(r"`(\w+)", (root / "docs/models.md").read_text()))
    used = {ast.unparse(node) for node in attributes}
    used |= {f"plain.{name}" for name in documented - set(toolkit.__all__)}
    words = {node.attr for node in attributes} | documented
    names = {name: getattr(toolkit, name) for name in toolkit.__all__}
    for name, module in list(names.items()):
        if inspect.ismodule(module):
            names |= {
                f"{name}.{key}": value for key, value in vars(module).items() if f"{name}.{key}" in used
            }
    lines = [f"{json.dumps(name)}: {json.dumps(described(names[name], words))}" for name in sorted(names)]
    (FIXTURES / "toolkit.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_parameters():
    """The parameters' names, of all that the toolkit and its modules export, and of their methods."""
    exports = {name: getattr(toolkit, name) for name in toolkit.__all__}
    for name, module in list(exports.items()):
        if inspect.ismodule(module):
            for key, value in vars(module).items():
                if not key.startswith("_") and getattr(value, "__module__", "") == module.__name__:
                    exports[f"{name}.{key}"] = value
    for name, kind in list(exports.items()):
        if inspect.isclass(kind):
            for key, method in inspect.getmembers(kind, inspect.isroutine):
                if not key.startswith("_"):
                    exports[f"{name}.{key}"] = method
    lines = [
        f"{json.dumps(name)}: {json.dumps(list(inspect.signature(value).parameters))}"
        for name, value in sorted(exports.items())
        if callable(value) and (getattr(value, "__module__", "") or "").startswith("fstensor")
    ]
    (FIXTURES / "parameters.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_fits():
    for name in programs.FITS:
        fit = programs.fit(name)
        (FIXTURES / "fits" / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        np.savez_compressed(FIXTURES / "fits" / f"{name}.npz", **programs.fitted_values(fit))


def described(value, words):
    """A class's members, and the fewest and most arguments that a function or class takes by position."""
    description = {}
    if inspect.isclass(value) and value.__module__.startswith("fstensor"):
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        members = {*vars(value), *fields} & words
        description["members"] = sorted(name for name in members if not name.startswith("_"))
    if callable(value) and getattr(value, "__module__", "").startswith("fstensor"):
        parameters = inspect.signature(value).parameters.values()
        positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        description["arguments"] = [sum(p.default is p.empty for p in positional), len(positional)]
    return description


if __name__ == "__main__":
    write_table()
    write_toolkit()
    write_parameters()
    write_archives()
    write_fits()
    write_interrupted_save()
    write_sweeps()
    write_estimators()
