"""`fs.screen` and `fs.Screening`: a search for each group of a table."""

import os
import shutil
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from fstensor.archive.files import as_path
from fstensor.archive.staging import UNFINISHED, staged
from fstensor.data.readers.read import Options
from fstensor.inference.screening import text
from fstensor.inference.screening.run import run_screening
from fstensor.inference.screening.setting_up import Plan, plan_screening, search_of_group
from fstensor.inference.screening.tables import ScreeningTables


def screen(
    data: Any,
    formula: str | list[str] | None = None,
    *,
    by: str | Sequence[str],
    side: str = "both",
    tolerance: float = 0,
    carry: str | Sequence[str] = (),
    rule: str = "auto",
    **arguments: Any,
) -> "Screening":
    """Search each group of a table by itself, and list the outliers of all.

    The table is read now. The groups are searched when a result is first asked for, on the Dask scheduler
    that is then active, or else on this machine's cores.

    Args:
        data: As in `fs.search`. A Parquet or CSV file may be larger than memory, and need not be sorted.
        formula: The model of every group.
        by: The column, or columns, whose values make the groups; or a Series with each row's group.
        side: "both", or "low" or "high" to report only the outliers below or above their prediction.
        tolerance: The least deviation that matters, in the response as the formula writes it.
        carry: Further columns to show beside the results.
        rule: As in `ds.fs.outliers`.
        **arguments: Other keywords of `fs.search`. One such as `weights` must name a column.

    Example:
        >>> iris = fs.load_example("iris")
        >>> screening = fs.screen(iris, "sepal_length ~ sepal_width", by="species", lam=1)
        >>> screening.groups.n.tolist()
        [50, 50, 50]
    """
    return Screening(plan_screening(data, formula, by, side, tolerance, carry, rule, arguments, Options()))


def open_screening(path: str | os.PathLike[str]) -> "Screening":
    """A screening that was saved. Its tables are read from the file when they are asked for.

    Args:
        path: A file written by `Screening.save`.

    Example:
        >>> screening = fs.screen(fs.load_example("poison"), "time ~ treatment", by="poison", lam=-1)
        >>> len(fs.open_screening(screening.save("poisons.nc")).groups)
        3
    """
    file = as_path(path, "open").absolute()
    return Screening(ScreeningTables(file))


class Screening:
    """The answers for all the groups of a table, as `fs.screen` gives them. It prints as a few sentences.

    `screening[key]` is the search of one group, as a Dataset. With several `by` columns the key is a tuple.

    Example:
        >>> screening = fs.screen(fs.load_example("poison_modified"), "time ~ treatment", by="poison", lam=-1)
        >>> screening["I"].sizes["unit"]
        16
    """

    def __init__(self, source: Plan | ScreeningTables) -> None:
        self._plan = source if isinstance(source, Plan) else None
        self._finished = source if isinstance(source, ScreeningTables) else None

    @cached_property
    def groups(self) -> pd.DataFrame:
        """By group: `n`, `power`, `outliers`, `findings`, `warnings`, and `skipped` with the reason."""
        return self._tables.groups()

    @cached_property
    def units(self) -> pd.DataFrame:
        """By row: the `by` and `carry` columns, those of `Fit.units`, and `excess` over the median."""
        return self._tables.units()

    def ranked(self, sort: str = "distance") -> pd.DataFrame:
        """The outliers' rows of `units`, the worst first. The other rows are never all in memory.

        Args:
            sort: "distance", which allows for the doubt about a small group's scale; "excess", by its size;
                "p_value", the least first; or any other column, the greatest first.

        Example:
            >>> worst = screening.ranked(sort="excess").head(100)
        """
        return self._tables.ranked(sort)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one netCDF file. If this call runs the searches and is killed, a second goes on with them.

        Args:
            path: The file. One that is there is replaced only when the new one is complete.

        Example:
            >>> screening.save("poisons.nc").name
            'poisons.nc'
        """
        target = as_path(path, "save to")
        with staged(target) as folder:
            shutil.copyfile(self._finish(folder / "study-screening").file.checked_path(), folder / UNFINISHED)
        return target

    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, sort: str = "distance"
    ) -> Path:
        """Write one self-contained HTML page: the groups that stand out, the ranked rows, and plots.

        Args:
            path: The file to write.
            title: The page's heading.
            sort: As in `ranked`.

        Example:
            >>> screening.report("poisons.html").name
            'poisons.html'
        """
        from fstensor.plot.report.screening import write_screening_report

        return write_screening_report(self._tables, path, title, sort)

    def __getitem__(self, key: Any) -> xr.Dataset:
        typed_here = None if self._plan is None else self._plan.question.arguments
        return search_of_group(self._tables, key, typed_here)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.groups.index)

    def __len__(self) -> int:
        return len(self.groups)

    def __repr__(self) -> str:
        return "\n".join(text.sentences(self._tables.description, self.groups))

    @property
    def _tables(self) -> ScreeningTables:
        return self._finish(None)

    def _finish(self, batches: Path | None) -> ScreeningTables:
        """Run the searches if they have not been run, and keep the finished batches in that folder."""
        if self._finished is None:
            assert self._plan is not None
            self._finished = run_screening(self._plan, batches)
        return self._finished
