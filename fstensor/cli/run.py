"""`fstensor run`: from a table to the answer."""

import warnings
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import fstensor as fs
from fstensor._jit.interpreting import turns_so_far
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.outliers import RULES
from fstensor.cli import arguments
from fstensor.cli.answering import present, selection_if_wanted
from fstensor.cli.arguments import Output, Signed, Table
from fstensor.cli.console import announce, say
from fstensor.cli.reading import Reading
from fstensor.cli.scheduler import computing_on
from fstensor.dataset.monitor import add_usual_monitors
from fstensor.dataset.schema import DESCRIPTION, State
from fstensor.errors import choice, listed
from fstensor.inference.bands import searched_once
from fstensor.inference.saved import save

# From this many units on, `run` takes long steps in a linear search unless told otherwise.
_LARGE = 5_000
# So many interpreted turns take some seconds.
_SLOW = 6_000_000


def run(
    data: Table,
    bare_formula: Annotated[str | None, Parameter(name="FORMULA")] = None,
    /,
    *,
    formula: list[str] | None = None,
    model: str | None = None,
    option: list[str] | None = None,
    weights: str | None = None,
    lam: Signed = None,
    family: str = "box-cox",
    groups: str | None = None,
    covariance: str = "pooled",
    missing: str = "raise",
    carry: list[str] | None = None,
    start: str | None = None,
    step: str | None = None,
    rule: str = "auto",
    monitor: list[str] | None = None,
    clusters: bool = False,
    select: bool = False,
    force: list[str] | None = None,
    replicates: int = 0,
    fit_at: str | None = None,
    seed: int = 0,
    scheduler: str | None = None,
    output: Output = None,
    report: Path | None = None,
    plot: Path | None = None,
    units: Path | None = None,
    title: str | None = None,
    author: str | None = None,
    notes: str | None = None,
    json: bool = False,
    verbose: bool = False,
    reading: Reading | None = None,
) -> None:
    """Analyse a table.

    For example:

    ```
    fstensor example wool -o wool.csv
    fstensor run wool.csv "cycles ~ length + amplitude + load" --report wool.html
    fstensor run claims.csv "count ~ age + offset(log(years))" --model poisson
    ```

    Args:
        data: CSV or other text, Excel, Parquet, Feather, SPSS, Stata, SAS, R or MATLAB; - for standard input.
        bare_formula: Such as "y ~ a + b". Left out, every numeric column is a response.
        formula: The same as FORMULA. Repeat it to give each response its own.
        model: One of `fstensor models`. Left out, it is a linear model with normal errors.
        option: An option of the model, as in seasonal=12, coords=x,y or params=b1=4,b2=0.1. May be repeated.
        weights: The column of weights.
        lam: Values such as -1,-0.5,0, or links such as logit,probit. For several responses, vectors separated
            by semicolons.
        family: box-cox, yeo-johnson or extended-yeo-johnson. Under the last, --lam 1,0 is a power for each
            sign, and semicolons separate such pairs.
        groups: The column of group labels, for discriminant analysis.
        covariance: pooled (linear rule) or separate (quadratic).
        missing: raise; drop to leave out incomplete rows; or partial to judge a row on its other responses.
        carry: A column that the model does not use, to keep in the archive and in --units. May be repeated.
        start: lms, lts, ellipse, hull or random.
        step: Units added per step, or auto. The default is as in fs.search, or for a linear model
            above 5,000 units auto.
        rule: auto, or normal for the published outlier rule, which takes the bulk to be normal.
        monitor: A monitor to add to those that suit the model. May be repeated.
        clusters: Also find the clusters, for the answer, the report and --units.
        select: Also choose among the terms of the formula, and end in the formula of those that are needed.
        force: A term that --select must keep. May be repeated.
        replicates: Null replicates to simulate for envelopes and p-values.
        fit_at: The step whose fit is simulated, or bulk for the fit without outliers. By default, the last.
        seed: Seeds the starts and the simulation.
        scheduler: The address of a Dask scheduler to compute on.
        output: Write a netCDF archive here.
        report: Write a self-contained HTML report here.
        plot: Write the main figure here, as PNG, SVG or PDF.
        units: Write each unit's fitted value, residual, distance and status here, as CSV.
        title: A title for the report and the archive.
        author: A name for the report.
        notes: Text for the reader of the report and the archive.
        json: Print the answer as JSON.
        verbose: Also print the evidence for each λ, and the last units to join.
    """
    arguments.check_targets(data, output, report, units, plot=plot)
    step_to_fit = arguments.fit_at(fit_at, replicates)
    if author and not report:
        raise fs.InputError("--author goes into the report. Give --report too.")
    if (title or notes) and not (report or output):
        raise fs.InputError("--title and --notes go into the report or the archive. Give --report or -o too.")
    typed = arguments.formulas(bare_formula, formula)
    given: dict[str, Any] = {
        "model": model,
        "weights": weights,
        "lam": arguments.powers(lam, family),
        "family": family,
        "groups": groups,
        "covariance": covariance,
        "missing": missing,
        "start": start,
        "seed": seed,
    }
    if carry:
        given["carry"] = carry
    given |= arguments.model_options(option, [*given, "step", "formula"])
    choice("rule", rule, RULES)
    # The flags that repeat this command, for the advice.
    flags: dict[str, Any] = {
        "formula": typed,
        "model": model,
        "option": option,
        "weights": weights,
        "lam": lam,
    }
    flags |= {"groups": groups, "carry": carry, "start": start, "step": step, "seed": seed or None}
    chosen = {"family": family, "covariance": covariance, "missing": missing, "rule": rule}
    flags |= {name: value for name, value in chosen.items() if value != (run.__kwdefaults__ or {})[name]}
    command = arguments.Command(data, flags | asdict(reading or Reading()))
    table = (reading or Reading()).read(data)
    turns = turns_so_far()
    if step is None and model is None and len(table) > _LARGE:
        step = "auto"
    ds = fs.search(table, typed, step=int(step) if step and step.isdecimal() else step, **given)
    if typed is None:
        say(f"With no formula, the responses are {listed(ds['response'].values, 30)}.", to_stderr=True)
    ds = add_usual_monitors(ds, tests_only=bool(replicates))
    if monitor:
        ds = ds.fs.monitor(*monitor)
    saving = {"monitor": monitor, "replicates": replicates or None, "fit-at": fit_at}
    ds.encoding[DESCRIPTION] = {
        "source": "standard input" if str(data) == "-" else data.name,
        "command": arguments.Command(Path(data.name), {**command.flags, **saving}).following({}),
    }
    with computing_on(scheduler), ExitStack() as stack:
        found = ds.fs.clusters(seed=seed) if clusters else None
        conclusion = Conclusion(State(ds), rule)
        chosen_terms = selection_if_wanted(conclusion, select, force)
        if replicates:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The regression is weak")  # the answer's notes say so
                ds = ds.fs.simulate(replicates, seed=seed, fit_at=step_to_fit)
        if output:
            save(ds, output, title, notes, conclusion)
        if replicates:  # so that they are searched once for all that follows
            ds = stack.enter_context(fs.open_archive(output) if output else searched_once(ds))
        heading = {"title": title, "author": author, "notes": notes}
        present(
            ds,
            conclusion,
            json,
            report,
            plot,
            units,
            verbose=verbose,
            command=command,
            heading=heading,
            clusters=found,
            chosen=chosen_terms,
        )
    announce(output, report, plot, units)
    if turns_so_far() - turns > _SLOW:
        say(f"`fstensor compile {ds.attrs['model']}`, run once, makes such tables quicker.", to_stderr=True)
