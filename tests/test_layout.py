"""The rules of docs/architecture.md."""

import ast
import graphlib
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


@pytest.mark.slow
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


def module_files():
    """Every shipped module's file, by its dotted name."""
    files = {}
    for package in (ROOT / "fstensor", *(ROOT / "plugins").glob("fstensor_*")):
        for file in package.rglob("*.py"):
            parts = file.relative_to(package.parent).with_suffix("").parts
            files[".".join(parts).removesuffix(".__init__")] = file
    return files


def imported_modules(file, modules):
    """Those of `modules` that the file imports, also within functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            for alias in node.names:
                if f"{node.module}.{alias.name}" in modules:
                    yield f"{node.module}.{alias.name}"
                elif node.module in modules:
                    yield node.module


def imports_between_files():
    files = module_files()
    return {file: {files[name] for name in imported_modules(file, files)} - {file} for file in files.values()}


def imports_between_folders():
    """A folder imports another if any of its own files does.

    The top of the package is left out as an importer, since it holds both the faces above every layer and
    `errors.py` below them. Its files count as folders of their own.
    """

    def folder(file):
        return file if file.parent == ROOT / "fstensor" else file.parent

    folders = {}
    for file, imported in imports_between_files().items():
        folders.setdefault(folder(file), set()).update(set(map(folder, imported)) - {folder(file)})
    return folders


def find_circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return [str(path.relative_to(ROOT)) for path in reversed(error.args[1])]
    return []


@pytest.mark.parametrize("imports", [imports_between_files, imports_between_folders])
def test_imports_form_no_circle(imports):
    assert find_circle(imports()) == []
