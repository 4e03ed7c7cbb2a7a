"""Prints the tables of docs/performance.md. Name groups of cases to run only those.

With --write, each table whose groups were all run is put in that page. With --against=PATH, the group
`checkout` times this checkout beside the one at that path.
"""

import contextlib
import functools
import importlib
import os
import pkgutil
import re
import statistics
import sys
import warnings
from pathlib import Path

import pytest

import fstensor as fs
from fstensor.cli.compile import compile_models
from tests.benchmarks import (
    checkout,
    clusters,
    footprint,
    growth,
    machine,
    peers,
    screening,
    speed,
    studies,
    targets,
)

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"


def rounded(value):
    return f"{float(f'{value:.2g}'):,.10g}"


def with_baselines(cells, took, baselines):
    """The rows of a case: its `cells`, then each baseline with its time over ours, one to a row."""
    ratios = [(name, f"{rounded(seconds / took)}×") for name, seconds in baselines.items()]
    first, *others = ratios or [("", "")]
    yield *cells, *first
    for ratio in others:
        yield *[""] * len(cells), *ratio


def against_the_limit(cases):
    limit = machine.arithmetic_limit()
    for case in cases():
        took = machine.seconds(case.run)
        baselines = {"NumPy": case.numpy, "no bands": case.plain}
        times = {name: machine.seconds(function) for name, function in baselines.items() if function}
        for package in filter(peers.installed, case.peers):
            times[package] = peers.seconds_per_search(package, case.table, case.n_subsets)
        distance = took * limit / (case.multiply_adds * case.searches)
        cells = (case.name, f"{took:.3g}", f"{rounded(distance)}×")
        yield from with_baselines(cells, took / case.searches, times)


def side_by_side(rows):
    for title, took, others in rows():
        yield from with_baselines((title, f"{took:.3g}"), took, others)


def two_times(times):
    for title, first, second in times():
        yield title, f"{first:.3g}", f"{second:.3g}", f"{rounded(second / first)}×"


def median_and_range(paired):
    for title, ratios, *others in paired():
        yield title, *map(rounded, (statistics.median(ratios), min(ratios), max(ratios), *others))


def processes(measured):
    for title, (took, peak, size) in measured():
        yield title, f"{took:.1f}", f"{peak:,.0f}", rounded(size)


def modules_with_rows():
    """Each module here with a function `rows`, which yields (title, seconds, {baseline: its seconds})."""
    names = [info.name for info in pkgutil.iter_modules([Path(__file__).parent]) if info.name[0] != "_"]
    modules = {name: importlib.import_module(f"{__package__}.{name}") for name in names}
    return {name: module.rows for name, module in modules.items() if hasattr(module, "rows")}


_RANGE = "Median", "Least", "Greatest"
# Each table's header, the cells of its rows, and its groups of cases.
TABLES = [
    (("Ratio of times", *_RANGE), median_and_range, {"peers": targets.against_peers}),
    (("Ten times 1,500 units", *_RANGE, "Memory"), median_and_range, {"tenfold": targets.small_tenfold}),
    (("Ten times 15,000 units", *_RANGE, "Memory"), median_and_range, {"hundredfold": targets.large_tenfold}),
    (
        ("First run, over a later one", *_RANGE, "Over the second run"),
        median_and_range,
        {"start": targets.first_runs},
    ),
    (("Case", "Seconds", "From the limit", "Baseline", "Speed-up"), against_the_limit, speed.GROUPS),
    (("Call", "Seconds", "Baseline", "Speed-up"), side_by_side, modules_with_rows()),
    (
        ("Search and monitor", *(f"n = {n:,}, s" for n in growth.SIZES), "Ratio"),
        two_times,
        {"growth": growth.times},
    ),
    (
        ("Clusters", *(f"n = {n:,}, s" for n in clusters.SIZES), "Ratio"),
        two_times,
        {"clusters": clusters.times},
    ),
    (("Screening", "Seconds", "Baseline", "Speed-up"), side_by_side, {"screening": screening.against_loops}),
    (
        ("`fstensor screen`", "Seconds", "Peak MiB", "Archive MiB"),
        processes,
        {"large-screening": screening.large},
    ),
    (("Process", "Seconds", "Peak MiB", "Archive MiB"), processes, footprint.GROUPS | studies.GROUPS),
]


def lines(header, cells, groups):
    yield header
    yield "---", *("---" if title == "Baseline" else "---:" for title in header[1:])
    for name, group in groups.items():
        try:
            yield from cells(group)
        except pytest.skip.Exception as reason:
            print(f"Left out of {name}: {reason}", file=sys.stderr)


def main(arguments):
    tables = list(TABLES)
    wanted = []
    for argument in arguments:
        if argument.startswith("--against="):
            group = {"checkout": functools.partial(checkout.against, argument.partition("=")[2])}
            tables.append((("This checkout, over the other", *_RANGE), median_and_range, group))
        elif argument != "--write":
            wanted.append(argument)
    known = [name for _, _, groups in tables for name in groups]
    if set(wanted) - set(known):
        sys.exit(f"Give some of the groups {', '.join(known)}. The group checkout needs --against=PATH.")
    warnings.simplefilter("ignore", fs.FstensorWarning)
    os.environ["FSTENSOR_COMPILE"] = "always"
    if not wanted:  # with some groups only, a case that must compile is left to its median or its best time
        with contextlib.redirect_stdout(sys.stderr):
            compile_models()
    limit = machine.arithmetic_limit() / 1e9
    about = f"{machine.description()}. Arithmetic limit: {limit:.0f} billion multiply–adds a second."
    print(about)
    page = re.sub(r"(?m)^> .*", lambda _: f"> {about}", PAGE.read_text(encoding="utf-8"), count=1)
    for header, cells, groups in tables:
        chosen = {name: group for name, group in groups.items() if name in (wanted or known)}
        if chosen:
            print()
            table = ""
            for line in lines(header, cells, chosen):
                row = f"| {' | '.join(line)} |\n"
                table += row
                print(row, end="", flush=True)
            page = re.sub(
                rf"(?m)^\| {header[0]} \| .*\n(\|.*\n)*", lambda _, table=table: table, page, count=1
            )
            if "--write" in arguments and chosen == groups:
                PAGE.write_text(page, encoding="utf-8")


main(sys.argv[1:])
