"""From the arguments of `fs.screen` to a plan; and one group's search, run again from a screening's file."""

import json
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit.progress import progress_bar
from fstensor.answer.outliers import RULES
from fstensor.data.formula.expressions import never_run
from fstensor.data.frames import as_frame
from fstensor.data.readers.read import Options
from fstensor.dataset.search import search
from fstensor.errors import InputError, choice, warn
from fstensor.inference.screening.answers import SIDES, Question, check_question
from fstensor.inference.screening.batches import GroupedTable
from fstensor.inference.screening.tables import LABEL, Description, ScreeningTables
from fstensor.plugin import models
from fstensor.transforms.power import Sides

# The key that marks an `fs.Sides` in JSON.
_SIDES = "fs.Sides"


class PrivateFolder:
    """A temporary folder that lasts as long as this object. TemporaryDirectory would warn when it went."""

    def __init__(self) -> None:
        self.name = tempfile.mkdtemp(prefix="fstensor-screening-")
        weakref.finalize(self, shutil.rmtree, self.name, ignore_errors=True)


@dataclass(frozen=True)
class Plan:
    """A screening that is ready to be run. Its `folder` is private, and goes when the plan does."""

    table: GroupedTable
    question: Question
    description: Description
    folder: PrivateFolder


@progress_bar("Reading the table")
def plan_screening(
    data: Any,
    formula: Any,
    by: Any,
    side: Any,
    tolerance: Any,
    carry: Any,
    rule: Any,
    keywords: Mapping[str, Any],
    reading: Options,
) -> Plan:
    """Check the arguments of `fs.screen`, and read the table. `reading` says how, if it is a file."""
    choice("side", side, SIDES)
    choice("rule", rule, RULES)
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
        raise InputError(f"tolerance must be a number that is not negative, not {tolerance!r}.")
    if isinstance(by, pd.Series):
        data, by = _with_series(data, by)
    by = _names("by", by)
    if not by:
        raise InputError("by must name at least one column.")
    arguments = {"formula": formula, **{name: _plain(name, value) for name, value in keywords.items()}}
    model = arguments.pop("model", None)
    texts = [*_texts(arguments), "." if formula is None else ""]
    folder = PrivateFolder()
    table = GroupedTable(data, by, _names("carry", carry), texts, reading, Path(folder.name))
    kind = None if model is None else models.resolve(model)
    question = Question(table.columns, arguments | {"model": kind}, rule, side, float(tolerance))
    batch = next(table.batches())
    check_question(batch, question)
    first = batch.table
    description = Description(
        by=table.columns.by,
        searched=table.columns.searched,
        carried=table.columns.carried,
        formula="; ".join(_texts(formula)),
        arguments=_as_json(arguments),
        model={} if kind is None else models.provenance(kind),
        rule=rule,
        side=side,
        tolerance=float(tolerance),
        source=Path(data).name if isinstance(data, str | os.PathLike) else "",
        label_name=None if first.index.name is None else str(first.index.name),
        dtypes=_dtypes(first),
    )
    return Plan(table, question, description, folder)


def _with_series(data: Any, labels: pd.Series) -> tuple[pd.DataFrame, str]:
    """The table with these labels of its rows as a column, and that column's name."""
    if isinstance(data, str | os.PathLike):
        raise InputError("With a file, by must name one of its columns. For a Series, read the table first.")
    frame = as_frame(data)
    if not labels.index.equals(frame.index):
        raise InputError("by and the data have different row labels. Align them, or add by as a column.")
    name = labels.name if isinstance(labels.name, str) else "group"
    while name in frame.columns and not frame[name].equals(labels):
        name = f"{name}_by"
    return frame.assign(**{name: labels.array}), name


def _names(argument: str, given: Any) -> list[Any]:
    names = [given] if isinstance(given, str | int) else [] if given is None else given
    if not isinstance(names, list | tuple | pd.Index) or not all(
        isinstance(name, str | int) for name in names
    ):
        raise InputError(f"{argument} must name a column of the table, or several.")
    return list(names)


def _plain(name: str, value: Any) -> Any:
    """A value for each row would have to be cut up with the table, so it must be one of its columns."""
    if name in ("y", "X"):
        raise InputError("A screening takes a table and a formula, not y= and X=.")
    is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | xr.DataArray)
    is_by_row = name in ("weights", "groups") and isinstance(value, list | tuple)
    if is_by_row or (is_array and name not in ("lam", "search_lam", "priors")):
        raise InputError(f"In a screening, {name}= must name a column. Put its values in the table.")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _as_json(value: Any) -> Any:
    """The value as plain data, or None. A tuple is marked, since `lam` tells it from a list."""

    def marked(item: Any) -> Any:
        if isinstance(item, Sides):
            return {_SIDES: list(item)}
        if type(item) is tuple:
            return {"": list(map(marked, item))}
        if isinstance(item, list):
            return list(map(marked, item))
        return {key: marked(inner) for key, inner in item.items()} if isinstance(item, Mapping) else item

    try:
        return json.loads(json.dumps(marked(value)))
    except TypeError:
        return None


def _unmarked(item: dict[str, Any]) -> Any:
    if _SIDES in item:
        return Sides(*item[_SIDES])
    return tuple(item[""]) if "" in item else item


def _dtypes(table: pd.DataFrame) -> dict[str, Any]:
    """The types that an archive's variables do not tell by themselves."""
    dtypes: dict[str, Any] = {}
    for name, dtype in [*table.dtypes.items(), (LABEL, table.index.dtype)]:
        if isinstance(dtype, pd.PeriodDtype):
            dtypes[name] = str(dtype)
        elif isinstance(dtype, pd.CategoricalDtype) and (levels := _as_json(dtype.categories.tolist())):
            dtypes[name] = {"categories": levels, "ordered": bool(dtype.ordered)}
    return dtypes


def search_of_group(tables: ScreeningTables, key: Any, typed_here: Mapping[str, Any] | None) -> xr.Dataset:
    """The Dataset of one group. `typed_here` are the arguments, unless they come from the file."""
    description = tables.description
    position = tables.find(key)
    if reason := tables.reason_skipped(position):
        raise InputError(f"The group {key!r} was skipped. {reason}")
    rows = tables.rows_of(position)[list(dict.fromkeys([*description.searched, *description.carried]))]
    carry = [name for name in description.carried if name not in description.searched] or None
    if typed_here is not None:
        return search(rows, **typed_here, carry=carry)
    if description.arguments is None:
        raise InputError(
            "The screening's arguments could not be saved, so search this group's rows yourself."
        )
    model = models.stored(description.model) if description.model else None
    if model is not None and model.missing:
        raise InputError(model.missing)
    arguments = json.loads(json.dumps(description.arguments), object_hook=_unmarked)
    with never_run():
        ds = search(rows, **arguments, model=model, carry=carry)
    ds.encoding["source"] = str(tables.file.path)
    _warn_unless_as_stored(ds, tables.units(tables.span(position)), key)
    return ds


def _warn_unless_as_stored(ds: xr.Dataset, stored: pd.DataFrame, key: Any) -> None:
    if "entry_step" not in stored:
        return
    steps = stored["entry_step"].dropna().to_numpy(np.int64)
    today = ds["entry_step"].sel(replicate=0).transpose("lam", "unit").values
    if today.shape[1] != len(steps) or not (today == steps).all(axis=1).any():
        warn(f"The search of the group {key!r} is not the one that was screened: the code has changed since.")
