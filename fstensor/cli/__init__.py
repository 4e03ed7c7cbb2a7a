"""The command line: parse, delegate, print."""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import cyclopts
import dask.config
import dask.threaded
import xarray as xr
from cyclopts import Parameter

import fstensor as fs
from fstensor.answer.summary import Summary, summarise
from fstensor.errors import listed
from fstensor.tensor.monitor import add_usual_monitors

app = cyclopts.App(
    name="fstensor",
    help="The forward search: which transformation the bulk of the data supports, and which units disagree.",
    version=fs.__version__,
    default_parameter=Parameter(negative=()),
)

Output = Annotated[Path | None, Parameter(name=["--output", "-o"])]
Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
# From this many units on, `run` takes long steps unless told otherwise.
_LARGE = 5_000


@app.command
def run(
    data: Path,
    /,
    *,
    formula: str | None = None,
    lam: Signed = None,
    family: str = "box-cox",
    groups: str | None = None,
    covariance: str = "pooled",
    id: str | None = None,
    missing: str = "raise",
    start: str | None = None,
    step: str | None = None,
    monitor: list[str] | None = None,
    replicates: int = 0,
    seed: int = 0,
    scheduler: str | None = None,
    output: Output = None,
    report: Path | None = None,
    plot: Path | None = None,
    json: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    text: list[str] | None = None,
) -> None:
    """Analyse a table.

    Args:
        data: A CSV, TSV, whitespace, Excel or Parquet file.
        formula: Such as "y ~ a + b". Left out, every numeric column is a response.
        lam: Values such as -1,-0.5,0. For several responses, vectors separated by semicolons.
        family: box-cox or yeo-johnson.
        groups: The column of group labels, for discriminant analysis.
        covariance: pooled (linear rule) or separate (quadratic).
        id: The column that labels the rows.
        missing: raise, or drop to leave out incomplete rows.
        start: lms, lts, ellipse, hull or random.
        step: Units added per step, or auto. The default is 1, and auto above 5,000 units.
        monitor: A monitor to add to those that suit the model. May be repeated.
        replicates: Null replicates to simulate for envelopes and p-values.
        seed: Seeds the start and the simulation.
        scheduler: The address of a Dask scheduler to compute on.
        output: Write a netCDF archive here.
        report: Write a self-contained HTML report here.
        plot: Write the main figure here, as PNG, SVG or PDF.
        json: Print the answer as JSON.
        sheet: The name or number of a workbook's sheet.
        encoding: The encoding of a text file.
        sep: The separator: one character, tab or whitespace.
        decimal: The decimal mark.
        thousands: The thousands separator.
        header: The line of the column names, or 0 if there is none.
        text: A column to keep as text. May be repeated.
    """
    _check_targets(data, output, report, plot=plot)
    form: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "sep": sep, "header": header}
    table = fs.read_table(data, id=id, decimal=decimal, thousands=thousands, text=text or (), **form)
    step = step or ("auto" if len(table) > _LARGE else "1")
    options: dict[str, Any] = {
        "family": family,
        "groups": groups,
        "covariance": covariance,
        "missing": missing,
    }
    options |= {"start": start, "seed": seed, "step": int(step) if step.isdecimal() else step}
    ds = fs.search(table, formula, lam=_powers(lam), **options)
    ds = add_usual_monitors(ds, tests_only=bool(replicates))
    if monitor:
        ds = ds.fs.monitor(*monitor)
    with _computing_on(scheduler), tempfile.TemporaryDirectory() as scratch:
        if replicates:
            # Through an archive, so that the replicates are searched once for all that follows.
            ds = fs.open_archive(
                ds.fs.simulate(replicates, seed=seed).fs.save(output or Path(scratch, "study.nc"))
            )
        elif output:
            ds.fs.save(output)
        with ds:
            _present(ds, json, report, plot)
    _announce(output, report, plot)


@app.command
def show(archive: Path, /, *, json: bool = False, plot: Path | None = None) -> None:
    """Print the answer of a saved analysis.

    Args:
        archive: A netCDF file written by fstensor.
        json: Print the answer as JSON.
        plot: Write the main figure here, as PNG, SVG or PDF.
    """
    _check_targets(archive, plot=plot)
    with _computing_on(None), fs.open_archive(archive) as ds:
        _present(ds, json, None, plot)
    _announce(plot)


@app.command
def report(archive: Path, /, *, output: Output = None) -> None:
    """Write the HTML report of a saved analysis.

    Args:
        archive: A netCDF file written by fstensor.
        output: The page to write. The default is the archive's name with .html.
    """
    output = output or archive.with_suffix(".html")
    _check_targets(archive, output)
    with _computing_on(None), fs.open_archive(archive) as ds:
        ds.fs.report(output)
    _announce(output)


@app.command
def monitors() -> None:
    """List the installed monitors."""
    found = fs.list_monitors()
    width = max(map(len, found), default=0)
    for name, one in found.items():
        _print(f"{name:{width}}  {one.long_name} ({', '.join(one.models)})")


@app.command
def example(name: str, /, *, output: Output = None) -> None:
    """Write an example data set as CSV.

    Args:
        name: poison, poison_modified, wool, soil, iris or stackloss.
        output: The file to write. The default is standard output.
    """
    table = fs.load_example(name)
    _check_targets(None, output)
    table.to_csv(output or sys.stdout, index=False)
    _announce(output)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _print(f"warning: {message}", to_stderr=True)
        try:
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            command(*bound.args, **bound.kwargs)
        except BrokenPipeError:
            return 141
        except (cyclopts.CycloptsError, fs.InputError, OSError) as error:
            _print(f"error: {error}", to_stderr=True)
            return 2
        except KeyboardInterrupt:
            _print("Interrupted. With -o, the same command goes on from the finished blocks.", to_stderr=True)
            return 130
    return 0


def _powers(text: str | None) -> Any:
    """Numbers, which may be fractions, separated by commas; vectors separated by semicolons."""
    if text is None:
        return None
    try:
        fractions = [[value.partition("/") for value in part.split(",")] for part in text.split(";")]
        vectors = [[float(top) / float(bottom or 1) for top, _, bottom in part] for part in fractions]
    except (ValueError, ZeroDivisionError):
        raise fs.InputError(
            f"--lam takes numbers separated by commas, such as -1,0,0.5, not {text!r}."
        ) from None
    hypotheses = [vector if len(vector) > 1 else vector[0] for vector in vectors]
    return hypotheses if len(hypotheses) > 1 else hypotheses[0]


def _check_targets(source: Path | None, *targets: Path | None, plot: Path | None = None) -> None:
    """Before any work, so that a long run does not end on a typing slip or overwrite its own input."""
    if plot:
        from fstensor.plot.files import image_format

        image_format(plot)
    taken = [source] if source else []
    for target in filter(None, [*targets, plot]):
        if target.is_dir() or not target.parent.is_dir():
            raise fs.InputError(f"Cannot write {target}: it is a folder, or its folder does not exist.")
        if any(target.resolve() == other.resolve() for other in taken):
            raise fs.InputError(f"{target} is named twice, and writing it would destroy the other file.")
        taken.append(target)


@contextlib.contextmanager
def _computing_on(address: str | None) -> Iterator[None]:
    if address is None:
        # Given as a function, or Dask imports `distributed` to look for a client.
        with dask.config.set(scheduler=dask.config.get("scheduler", None) or dask.threaded.get):
            yield
        return
    try:
        from distributed import Client

        client = Client(address)
    except ImportError:
        raise fs.InputError("--scheduler needs the 'distributed' extra: install dask[distributed].") from None
    except (OSError, ValueError) as error:
        raise fs.InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield


def _present(ds: xr.Dataset, as_json: bool, report: Path | None, plot: Path | None) -> None:
    summary = summarise(ds)
    _print(summary.as_json() if as_json else "\n".join(_lines(summary)))
    for caution in summary.cautions:
        _print(f"warning: {caution}", to_stderr=True)
    if report:
        from fstensor.plot.report import write_report

        write_report(ds, report, summary)
    if plot:
        from fstensor.plot import write_main_figure

        write_main_figure(ds, plot)


def _lines(summary: Summary) -> Iterator[str]:
    yield from summary.answer
    yield from ("", summary.description, "")
    evidence = summary.recommendation.evidence
    yield from evidence.to_string(float_format="{:.3f}".format, na_rep="-").splitlines()
    yield from ("", "Last to join, in order:")
    for lam, units in summary.last_to_join.items():
        yield f"  λ = {lam if isinstance(lam, str) else format(lam, 'g')}: {listed(units)}"
    if summary.p_values.size:
        yield from ("", "Monte Carlo p-values of the whole curves:")
        yield from summary.p_values.to_string(float_format="{:.4f}".format, na_rep="-").splitlines()


def _announce(*paths: Path | None) -> None:
    if written := list(filter(None, paths)):
        _print(f"Wrote {listed(written)}.", to_stderr=True)


def _print(line: str, to_stderr: bool = False) -> None:
    """Control characters in a user's labels are shown, not obeyed."""
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], line)
    print(shown, file=sys.stderr if to_stderr else sys.stdout, flush=True)
