"""Printing an answer, and writing the files that go with it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import xarray as xr

from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.summary import as_text
from fstensor.answer.selection.result import Selection, selection
from fstensor.cli.arguments import Command
from fstensor.cli.console import say, with_flags
from fstensor.dataset.table import carried_columns, with_columns
from fstensor.errors import InputError, listed
from fstensor.inference.clustering.clusters import Clusters, table_as_text
from fstensor.inference.summary import Summary, summarise

_MOST_COEFFICIENTS = 40


def selection_if_wanted(conclusion: Conclusion, select: bool, force: list[str] | None) -> Selection | None:
    """What `--select` and `--force` ask for."""
    if force and not select:
        raise InputError("--force keeps a term in the chosen model. Give --select too.")
    return selection(conclusion, force or ()) if select else None


def present(
    ds: xr.Dataset,
    conclusion: Conclusion,
    as_json: bool,
    report: Path | None = None,
    plot: Path | None = None,
    units: Path | None = None,
    *,
    verbose: bool = False,
    command: Command | None = None,
    heading: Mapping[str, str | None] | None = None,
    clusters: Clusters | None = None,
    chosen: Selection | None = None,
) -> None:
    """`command` is the one that made the search, if that is known. `heading` is for the report."""
    summary = summarise(ds, conclusion, clusters, chosen)
    answer = [with_flags(sentence) for sentence in summary.answer]
    cautions = [with_flags(sentence) for sentence in summary.cautions]
    summary = replace(summary, answer=answer, cautions=cautions)
    say(summary.as_json() if as_json else "\n".join(_lines(summary, verbose, command)))
    if report:
        from fstensor.plot.report import write_report

        write_report(ds, report, summary, **heading or {})
    if plot:
        from fstensor.plot import write_main_figure

        write_main_figure(ds, plot)
    if units:
        from fstensor.cli.spreadsheet import write_csv

        if summary.fit is None:
            raise InputError(
                f"--units needs a fitted model, which this search of {ds.attrs['model']!r} lacks."
            )
        table = summary.fit.units
        if clusters is not None:
            table = with_columns(table, {"cluster": clusters.labels.to_numpy()})
        write_csv(with_columns(table, carried_columns(conclusion.state)), units)


def _lines(summary: Summary, verbose: bool, command: Command | None) -> Iterator[str]:
    yield from summary.answer
    if advice := summary.recommendation.advice:
        yield from ("", "To follow the advice:" if command else "To follow the advice, run it again with:")
        yield from (f"  {(command or Command()).following(each.arguments)}" for each in advice)
    yield from ("", summary.description, "")
    if summary.clusters is not None:
        yield from (*table_as_text(summary.clusters).to_string().splitlines(), "")
    yield from _coefficients(summary)
    if verbose:
        evidence = summary.recommendation.evidence
        yield from ("", *evidence.to_string(float_format="{:.3f}".format, na_rep="-").splitlines())
        yield from ("", "Last to join, in order:")
        for lam, units in summary.last_to_join.items():
            yield f"  λ = {lam if isinstance(lam, str) else format(lam, 'g')}: {listed(units)}"
    if summary.p_values.size:
        yield from ("", "Monte Carlo p-values of the whole curves:")
    for tested, table in summary.p_value_tables():
        yield f"{tested}:"
        yield from table.to_string(float_format="{:.4f}".format, na_rep="-").splitlines()
    if summary.cautions:
        yield from ("", *(f"Note: {caution}" for caution in summary.cautions))
    if summary.selection is not None:
        yield from _selection(summary.selection, verbose, command)


def _selection(chosen: Selection, verbose: bool, command: Command | None) -> Iterator[str]:
    table = chosen.table if verbose else chosen.table.drop_duplicates("size")
    heading, *rows = table.drop(columns="terms").to_string(index=False, float_format="%.1f").splitlines()
    yield from ("", "The best models of each size, on the bulk and on all units:", f"{heading}  terms")
    yield from (f"{row}  {terms}" for row, terms in zip(rows, table["terms"], strict=True))
    yield from ("", "To fit the chosen model:" if command else "To fit the chosen model, run it again with:")
    yield f"  {(command or Command()).following({'formula': chosen.formula})}"


def _coefficients(summary: Summary) -> Iterator[str]:
    if summary.fit is None:
        return
    table = summary.coefficients
    fit_summary = summary.fit.summary()
    shown = as_text(table[:_MOST_COEFFICIENTS]).set_axis(["coef", "std err", "all units", "std err"], axis=1)
    yield fit_summary.heading[1]
    is_whole = len(summary.fit.subset) == summary.facts["n_units"]
    yield from shown.iloc[:, : 2 if is_whole else 4].to_string().splitlines()
    if len(table) > _MOST_COEFFICIENTS:
        yield f"These are the first {_MOST_COEFFICIENTS} of {len(table):,} coefficients; --json gives all."
    yield from (with_flags(note) for note in fit_summary.notes if not note.startswith("Left out:"))
    if not is_whole:
        yield "These notes are on the bulk. The fit to all units has classical standard errors."
