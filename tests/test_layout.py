"""The rules of docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import fstensor as fs
from fstensor import toolkit

ROOT = Path(__file__).parents[1]
LAYERS = [
    "plot",
    "inference",
    "answer",
    "archive",
    "dataset",
    "plugin",
    "data",
    "forward",
    "linalg",
    "transforms",
    "_jit",
]


def imports(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text()))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down(layer):
    above = [f"fstensor.{name}." for name in ["cli", "accessor", *LAYERS[: LAYERS.index(layer)]]]
    barred = (
        *above,
        "fstensor_monitors",
        "fstensor_models",
        *(("xarray", "pandas", "dask") if layer in LAYERS[LAYERS.index("forward") :] else ()),
    )
    assert not [name for name in imports(f"fstensor/{layer}") if f"{name}.".startswith(barred)]


def test_the_built_in_plugins_have_no_back_door():
    public = {"fstensor", *(f"fstensor.toolkit.{name}" for name in toolkit.__all__)}
    assert {name for name in imports("plugins") if name.partition(".")[0] == "fstensor"} <= public
    for file in (ROOT / "plugins").rglob("*.py"):
        attributes = [
            node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.Attribute)
        ]
        own = {node.attr for node in attributes if getattr(node.value, "id", None) in ("self", "cls")}
        for node in attributes:
            assert not node.attr.startswith("_") or node.attr in {*own, "__init__", "_replace"} - {
                "_refuse"
            }, file
            assert getattr(node.value, "id", None) != "fs" or node.attr in fs.__all__, file


def test_the_core_never_asks_what_a_model_is_called():
    """A name may appear only in a sentence that advises that model."""
    names = set(fs.list_models())
    assert {"regression", "multivariate", "discriminant"} <= names
    for file in (ROOT / "fstensor").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            assert not (isinstance(node, ast.Constant) and node.value in names), f"{file}:{node.lineno}"


def test_importing_loads_no_plotting_library():
    script = (
        "import gc, sys, fstensor.cli; print(gc.isenabled(), *{name.split('.')[0] for name in sys.modules})"
    )
    collecting, *loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert collecting == "True" and "xarray" in loaded
    assert not {
        "holoviews",
        "bokeh",
        "matplotlib",
        "panel",
        "fstensor_monitors",
        "fstensor_models",
        "sklearn",
    } & set(loaded)
