"""Prints the simulation tables of the docs. Name some to run only those."""

import multiprocessing
import os
import sys
import warnings

from tests.simulations import false_alarms, transformations

TABLES = {
    "outliers": false_alarms.outlier_table,
    "pvalue": false_alarms.curve_table,
    "recommend": transformations.table,
}

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(None, warnings.simplefilter, ["ignore"]) as pool:
        for name in sys.argv[1:] or TABLES:
            for number, cells in enumerate(TABLES[name](pool)):
                print("|", " | ".join(cells), "|", flush=True)
                if number == 0:
                    print("| ---", "| ---: " * (len(cells) - 1) + "|")
            print()
