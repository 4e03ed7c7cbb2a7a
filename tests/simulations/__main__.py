"""Prints the simulation tables of the docs. Name some to run only those.

Each module here with a function `table(pool)` gives one, under the module's name; it yields rows of cells.
A module with several names them in a mapping `TABLES`.
"""

import importlib
import multiprocessing
import os
import pkgutil
import sys
import warnings
from pathlib import Path

names = [
    found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]) if found.name != "__main__"
]
modules = {name: importlib.import_module(f"tests.simulations.{name}") for name in names}
TABLES = {name: module.table for name, module in modules.items() if hasattr(module, "table")}
for module in modules.values():
    TABLES |= getattr(module, "TABLES", {})

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"No table is called {sorted(unknown)}. Choose from {sorted(TABLES)}.")
    processes = int(os.environ.get("PROCESSES", 0)) or None
    with multiprocessing.get_context("spawn").Pool(processes, warnings.simplefilter, ["ignore"]) as pool:
        for name in sys.argv[1:] or TABLES:
            for number, cells in enumerate(TABLES[name](pool)):
                print("|", " | ".join(cells), "|", flush=True)
                if number == 0:
                    print("| ---", "| ---: " * (len(cells) - 1) + "|")
            print()
