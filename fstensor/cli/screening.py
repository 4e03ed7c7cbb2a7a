"""`fstensor screen`: from a table of many groups to one ranked list."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import fstensor as fs
from fstensor.cli import arguments
from fstensor.cli.arguments import Output, Signed, Table
from fstensor.cli.console import announce, say, with_flags
from fstensor.cli.reading import Reading
from fstensor.cli.scheduler import computing_on
from fstensor.cli.spreadsheet import write_csv
from fstensor.inference.screening.setting_up import plan_screening

_MOST_ROWS = 10


def screen(
    data: Table,
    bare_formula: Annotated[str | None, Parameter(name="FORMULA")] = None,
    /,
    *,
    by: list[str],
    side: str = "both",
    tolerance: float = 0,
    carry: list[str] | None = None,
    formula: list[str] | None = None,
    model: str | None = None,
    option: list[str] | None = None,
    weights: str | None = None,
    lam: Signed = None,
    family: str = "box-cox",
    missing: str = "raise",
    rule: str = "auto",
    seed: int = 0,
    scheduler: str | None = None,
    sort: str = "distance",
    ranked: Path | None = None,
    units: Path | None = None,
    output: Output = None,
    report: Path | None = None,
    title: str | None = None,
    reading: Reading | None = None,
) -> None:
    """Search each group of a table by itself, and rank the outliers of all.

    For example:

    ```
    fstensor screen trade.csv "log(value/quantity) ~ 1" --by product --lam 1 --side low --ranked cheap.csv
    ```

    Args:
        data: As for `run`. A Parquet or CSV file may be larger than memory, and need not be sorted.
        bare_formula: The model of every group, such as "y ~ a + b".
        by: The column whose values make the groups. May be repeated.
        side: both, or low or high to report only the outliers below or above their prediction.
        tolerance: The least deviation that matters, in the response as the formula writes it.
        carry: A further column to show beside the results. May be repeated.
        formula: The same as FORMULA. Repeat it to give each response its own.
        model: One of `fstensor models`. Left out, it is a linear model with normal errors.
        option: An option of the model, as in seasonal=12. May be repeated.
        weights: The column of weights.
        lam: As for `run`. One value is several times quicker, and gives every group the same scale.
        family: As for `run`.
        missing: raise to skip a group that has incomplete rows; drop to leave out just those rows; or
            partial to judge a row on its other responses.
        rule: auto, or normal for the published outlier rule, which takes the bulk to be normal.
        seed: Seeds the start of each search.
        scheduler: The address of a Dask scheduler to compute on.
        sort: Rank by distance, excess, p_value or any other column.
        ranked: Write the outliers here, the worst first, as CSV.
        units: Write every row's result here, as CSV.
        output: Write a netCDF archive here. If the run is killed, the same command then goes on with it.
        report: Write a self-contained HTML report here.
        title: The report's heading.
    """
    arguments.check_targets(data, output, ranked, units, report)
    typed = arguments.formulas(bare_formula, formula)
    given: dict[str, Any] = {
        "model": model,
        "weights": weights,
        "lam": arguments.powers(lam, family),
        "family": family,
        "missing": missing,
        "seed": seed,
    }
    given |= arguments.model_options(option, [*given, "formula", "by", "side", "tolerance", "carry", "rule"])
    options = (reading or Reading()).options()
    screening = fs.Screening(plan_screening(data, typed, by, side, tolerance, carry, rule, given, options))
    # Left to itself, a screening starts processes of its own.
    with computing_on(scheduler) if scheduler else contextlib.nullcontext():
        if output:
            screening.save(output)
        say(with_flags(repr(screening)))
    outliers = screening.ranked(sort)
    if len(outliers):
        shown = outliers.drop(
            columns=["fitted", "residual", "entry_step", "outlier", "status"], errors="ignore"
        )
        say("\nThe worst:" if len(outliers) <= _MOST_ROWS else f"\nThe worst {_MOST_ROWS}:")
        say(
            shown.head(_MOST_ROWS)
            .reset_index(allow_duplicates=True)
            .to_string(index=False, formatters=_FORMATS)
        )
    if ranked:
        write_csv(outliers, ranked)
    if units:
        write_csv(screening.units, units)
    if report:
        screening.report(report, title=title, sort=sort)
    announce(output, ranked, units, report)


_FORMATS = dict.fromkeys(("distance", "p_value", "excess"), "{:.3g}".format)
