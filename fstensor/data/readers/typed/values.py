"""What the files of statistical programs share: value labels, text in some encoding, and loose variables."""

import codecs
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.cautions import warn
from fstensor.data.columns import level_name
from fstensor.data.readers.choice import Choice
from fstensor.data.readers.code_pages import REMEDY, guess_encoding
from fstensor.data.readers.grid import check_extent
from fstensor.errors import InputError, listed

Loader = Callable[[], pd.DataFrame]


def with_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """A column is a factor, in the order of its codes, if most of its distinct values have a label."""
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


def decoder(pieces: Iterable[bytes], encoding: str | None) -> Callable[[bytes], str]:
    """How to read the text of a file that does not state its encoding."""
    unusual = [piece for piece in set(pieces) if not piece.isascii()]
    if encoding is None:
        try:
            b" ".join(unusual).decode()
        except UnicodeError:
            encoding = guess_encoding(sorted(unusual))
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no text encoding called {encoding!r}.") from error

    def decode(piece: bytes) -> str:
        try:
            return piece.decode(encoding or "utf-8")
        except UnicodeError as error:
            raise InputError(
                f"The text {piece[:40]!r} is not in the encoding {encoding}. {REMEDY}"
            ) from error

    return decode


class Workspace:
    """The variables of an R or MATLAB file, each as the table that it would give."""

    def __init__(self) -> None:
        self.tables: dict[str, Loader] = {}
        self.matrices: dict[str, tuple[int, Loader]] = {}
        self.vectors: dict[str, tuple[int, Loader]] = {}

    def read(self, choice: Choice) -> pd.DataFrame:
        """With no table, vectors of one length are the columns of one, with a lone matrix of that length."""
        loose = self.vectors | self.matrices
        loaders = self.tables | {name: load for name, (_, load) in loose.items()}
        offered = [*self.tables, *self.matrices]
        for rows in dict.fromkeys(rows for rows, _ in self.vectors.values()):
            names = [name for name, (count, _) in loose.items() if count == rows]
            matrices = [name for name in names if name in self.matrices]
            names = names if len(matrices) < 2 else [name for name in names if name not in matrices]
            fits = [rows for rows, _ in self.matrices.values()].count(rows) or not offered or names[1:]
            if not self.tables and fits:
                joined = "+".join(names)
                loaders[joined] = lambda names=names: _side_by_side([loose[name][1]() for name in names])  # type: ignore[misc]
                offered = [name for name in offered if name not in names] + [joined]
        return loaders[choice.among(offered, [name for name in loaders if name not in offered])]()


def matrix_columns(stem: str, values: np.ndarray, names: list[str] | None = None) -> dict[str, np.ndarray]:
    check_extent(*values.shape)
    if not names or len(set(names)) != values.shape[1] or not all(names):
        names = [stem] if values.shape[1] == 1 else [f"{stem}{j + 1}" for j in range(values.shape[1])]
    return dict(zip(names, values.T, strict=True))


def _side_by_side(tables: list[pd.DataFrame]) -> pd.DataFrame:
    check_extent(len(tables[0]), sum(table.shape[1] for table in tables))
    return pd.concat([table.set_axis(tables[-1].index) for table in tables], axis="columns")
