"""Prints the tables of docs/performance.md. Name groups of cases to run only those."""

import sys
import warnings

import pytest

import fstensor as fs
from tests.benchmarks import footprint, machine, peers, speed


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row("---", *["---:"] * (len(cells) - 1))


def rounded(value):
    return f"{float(f'{value:.2g}'):,.10g}"


def timed(case, limit):
    took = machine.seconds(case.run)
    baselines = {"NumPy": case.numpy, "no bands": case.plain}
    times = {name: machine.seconds(function) for name, function in baselines.items() if function}
    for package in filter(peers.installed, case.peers):
        times[package] = peers.seconds_per_search(package, case.table, case.n_subsets)
    ratios = [f"{name} {rounded(other * case.searches / took)}×" for name, other in times.items()]
    distance = took * limit / (case.multiply_adds * case.searches)
    row(case.name, f"{took:.3g}", ", ".join(ratios), f"{rounded(distance)}×")


def main(wanted):
    known = [*speed.GROUPS, *footprint.GROUPS]
    if set(wanted) - set(known):
        sys.exit(f"The groups are {', '.join(known)}.")
    warnings.simplefilter("ignore", fs.FstensorWarning)
    speed.warm_up()
    limit = machine.arithmetic_limit()
    print(f"{machine.description()}. Arithmetic limit: {limit / 1e9:.0f} billion multiply–adds a second.")
    header("Case", "Seconds", "Faster per search than", "From the limit")
    for name in filter(speed.GROUPS.get, wanted or known):
        try:
            for case in speed.GROUPS[name]():
                timed(case, limit)
        except pytest.skip.Exception as reason:
            print(f"Left out: {reason}", file=sys.stderr)
    header("Process", "Seconds", "Peak MiB", "Archive MiB")
    for name in filter(footprint.GROUPS.get, wanted or known):
        for title, (took, peak, size) in footprint.GROUPS[name]():
            row(title, f"{took:.1f}", f"{peak:,.0f}", rounded(size))


main(sys.argv[1:])
