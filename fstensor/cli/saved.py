"""The commands that read an archive."""

from pathlib import Path
from typing import Any

import pandas as pd

import fstensor as fs
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.new_rows import DesignSpecification
from fstensor.cli.answering import present, selection_if_wanted
from fstensor.cli.arguments import Output, Table, check_targets
from fstensor.cli.console import announce, say
from fstensor.cli.reading import Reading
from fstensor.cli.scheduler import computing_on
from fstensor.dataset.schema import DESCRIPTION, State
from fstensor.errors import warn


def show(
    archive: Path,
    /,
    *,
    json: bool = False,
    plot: Path | None = None,
    units: Path | None = None,
    rule: str = "auto",
    verbose: bool = False,
    clusters: bool = False,
    select: bool = False,
    force: list[str] | None = None,
) -> None:
    """Print the answer of a saved analysis.

    Args:
        archive: A netCDF file written by fstensor.
        json: Print the answer as JSON.
        plot: Write the main figure here, as PNG, SVG or PDF.
        units: Write the table of units here, as CSV.
        rule: auto or normal, as in `run`.
        verbose: Also print the evidence for each λ, and the last units to join.
        clusters: Also find the clusters, as in `run`.
        select: Also choose among the terms, as in `run`.
        force: A term that --select must keep. May be repeated.
    """
    check_targets(archive, units, plot=plot)
    with computing_on(None), fs.open_archive(archive) as ds:
        description = ds.encoding.get(DESCRIPTION, {})
        heading = [description[part] for part in ("title", "notes") if part in description]
        if heading and not json:
            say("\n".join([*heading, ""]))
        found = ds.fs.clusters() if clusters else None
        conclusion = Conclusion(State(ds), rule)
        chosen = selection_if_wanted(conclusion, select, force)
        present(ds, conclusion, json, plot=plot, units=units, verbose=verbose, clusters=found, chosen=chosen)
    announce(plot, units)


def report(
    archive: Path,
    /,
    *,
    output: Output = None,
    title: str | None = None,
    author: str | None = None,
    notes: str | None = None,
    clusters: bool = False,
) -> None:
    """Write the HTML report of a saved analysis.

    Args:
        archive: A netCDF file written by fstensor.
        output: The page to write. The default is the archive's name with .html.
        title: The page's heading. The default is the archive's own.
        author: A name to show under the title.
        notes: Text to show before the answer. The default is the archive's own.
        clusters: Also find the clusters, as in `run`.
    """
    output = output or archive.with_suffix(".html")
    check_targets(archive, output)
    with computing_on(None), fs.open_archive(archive) as ds:
        ds.fs.report(output, title=title, author=author, notes=notes, clusters=clusters)
    announce(output)


def predict(
    archive: Path,
    new: Table,
    /,
    *,
    level: float = 0.95,
    rule: str = "auto",
    output: Output = None,
    reading: Reading | None = None,
) -> None:
    """Predict new rows from a saved analysis, and flag those whose response is there.

    Args:
        archive: A netCDF file written by fstensor.
        new: A table with the columns that the model uses; - for standard input.
        level: The chance that the limits hold a new response.
        rule: auto or normal, as in `run`.
        output: The CSV file to write. The default is standard output.
    """
    from fstensor.cli.spreadsheet import write_csv

    for source in (archive, new):
        check_targets(source, output)
    with computing_on(None), fs.open_archive(archive) as ds:
        fit = ds.fs.fit(rule=rule)
        specification = DesignSpecification.of(State(ds))
    table = specification.read(new, (reading or Reading()).options())
    rows = specification.apply(table)
    if "y" in rows.unreadable:
        warn(f"No row is flagged. {rows.unreadable['y']}")
    parts = [fit.predict(table, level)]
    known = ~rows.unusable("X", "y")
    if rows.y is not None and known.any():
        flags: Any = fit.flag(table[known])
        flags["outlier"] = flags["outlier"].astype("boolean")
        flags = flags.set_axis(known.nonzero()[0]).reindex(range(len(table))).set_axis(table.index)
        flags["status"] = flags["status"].fillna("untested")
        parts.append(flags)
    write_csv(pd.concat(parts, axis=1), output)
    announce(output)
