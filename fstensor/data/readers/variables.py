"""What the files of statistical programs share: value labels, and variables that are not in a table."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.common.columns import level_name
from fstensor.data.common.messages import warn
from fstensor.data.readers.containers import TableChoice
from fstensor.data.readers.grid import check_extent
from fstensor.errors import listed

Loader = Callable[[], pd.DataFrame]


def with_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """The table with its value labels, which give for each column the text of each code.

    A column becomes a factor, in the order of its codes, if most of its distinct values have a label.
    """
    partly = []
    for name, known in labels.items():
        if name not in table.columns or table[name].ndim > 1:
            continue
        codes, values = pd.factorize(table[name], sort=True)
        named = [value for value in values.tolist() if str(known.get(value) or "").strip()]
        if 2 * len(named) > len(values) or (named and table[name].dtype.kind not in "iuf"):
            levels = {value: level_name(value) for value in values.tolist()}
            levels |= {value: known[value].strip() for value in named}
            counts = Counter(levels.values())
            texts = [
                f"{text} ({level_name(code)})" if counts[text] > 1 else text for code, text in levels.items()
            ]
            table[name] = pd.Categorical.from_codes(codes, texts)
        elif named:
            partly.append(f"{name!r} ({level_name(named[-1])} is {known[named[-1]][:40]!r})")
    if partly:
        warn(
            f"Only some values have a label in {listed(partly, 5)}, so these were read as numbers. "
            "If such a value means missing, declare it so in the file."
        )
    return table


def warn_of_lost_times(name: str, numbers: Any, times: Any) -> None:
    """Warn of numbers that are no date or duration, such as the -Inf of R's max() of no dates."""
    lost = np.flatnonzero(np.asarray(pd.isna(times)) & np.asarray(pd.notna(numbers)))
    if len(lost):
        warn(f"Column {name!r} has infinite or impossible times in rows {listed(lost + 1)}, read as missing.")


class Variables:
    """The variables of an R or MATLAB file by name, each with a function that loads it as a table.

    Matrices and vectors also have their number of rows.
    """

    def __init__(self) -> None:
        self.tables: dict[str, Loader] = {}
        self.matrices: dict[str, tuple[int, Loader]] = {}
        self.vectors: dict[str, tuple[int, Loader]] = {}

    def read(self, choice: TableChoice) -> pd.DataFrame:
        """The chosen table or matrix. If the file has no table, vectors of one length are joined into one."""
        loaders = self.tables | {name: load for name, (_, load) in (self.vectors | self.matrices).items()}
        offered = [*self.tables, *self.matrices]
        lengths = [] if self.tables else dict.fromkeys(rows for rows, _ in self.vectors.values())
        for length in lengths:
            names = [name for name, (rows, _) in self.vectors.items() if rows == length]
            matrices = [name for name, (rows, _) in self.matrices.items() if rows == length]
            if len(matrices) == 1:
                # A response and its design, for example.
                names += matrices
            if matrices or len(names) > 1 or not offered:
                joined = "+".join(names)
                loaders[joined] = partial(_side_by_side, [loaders[name] for name in names])
                offered = [name for name in offered if name not in names] + [joined]
        others = [name for name in loaders if name not in offered]
        return loaders[choice.among(offered, others)]()


def matrix_columns(stem: str, values: np.ndarray, names: list[str] | None = None) -> dict[str, np.ndarray]:
    """The columns of a matrix under `names` if those are usable, or else as stem1, stem2 and so on."""
    check_extent(*values.shape)
    if not names or len(set(names)) != values.shape[1] or not all(names):
        names = [stem] if values.shape[1] == 1 else [f"{stem}{j + 1}" for j in range(values.shape[1])]
    return dict(zip(names, values.T, strict=True))


def _side_by_side(loaders: list[Loader]) -> pd.DataFrame:
    tables = [load() for load in loaders]
    check_extent(len(tables[0]), sum(table.shape[1] for table in tables))
    return pd.concat([table.set_axis(tables[-1].index) for table in tables], axis="columns")
