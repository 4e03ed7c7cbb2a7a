"""A table's responses, taken to the scale of a fit and back."""

from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.answer.fit.contents import FitContents
from fstensor.answer.wording import shown
from fstensor.data import as_frame, match_name, recipe_columns
from fstensor.data.frames import is_bare_array
from fstensor.data.new_rows import ANY_NUMBERS, new_numbers
from fstensor.errors import InputError, listed


def transform_responses(contents: FitContents, table: Any, forward: bool) -> Any:
    """A copy of the table with its responses transformed, or else transformed back.

    Missing values stay missing. A value outside the transformation's range is an error.
    """
    if is_bare_array(table) or isinstance(table, pd.Series):
        values = _numbers(table)
        if (values.shape[1:] or (1,)) != (len(contents.responses),):
            raise InputError(f"The array needs a column for each response, not shape {values.shape}.")
        labels = table.index if isinstance(table, pd.Series) else pd.RangeIndex(len(values))
        result = _transformed(contents, values.reshape(len(values), -1), labels, forward).reshape(
            values.shape
        )
        return pd.Series(result, labels, name=table.name) if isinstance(table, pd.Series) else result
    if contents.specification.stored is not None:
        sources = recipe_columns(contents.specification.stored, "y")
        if computed := [name for name in contents.responses if name not in sources]:
            raise InputError(
                f"The response {listed(computed)} is computed by the formula, so no column holds it. "
                "Pass its values as an array."
            )
    frame = table.copy() if isinstance(table, pd.DataFrame) else as_frame(table).copy()
    labels_by_text = {str(name): name for name in frame.columns}
    names = [
        labels_by_text[match_name(name, [str(column) for column in frame.columns])]
        for name in contents.responses
    ]
    values = np.column_stack([_numbers(frame[name]) for name in names])
    for name, column in zip(names, _transformed(contents, values, frame.index, forward).T, strict=True):
        frame[name] = column
    return frame


def _numbers(values: Any) -> Array:
    if isinstance(values, pd.Series):
        return new_numbers(values, time=ANY_NUMBERS)
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("The responses must hold numbers.") from None


def _transformed(contents: FitContents, values: Array, labels: pd.Index, forward: bool) -> Array:
    transform = contents.transform
    if transform is None:
        raise InputError("This model does not transform its response: its λ belongs to the link.")
    if forward:
        result = transform.gain * transform.forward(values) + transform.offset
    else:
        result = transform.invert((values - transform.offset) / transform.gain)
    result = np.where(transform.is_identity, values, result)
    for j, name in enumerate(contents.responses):
        invalid = np.isnan(result[:, j]) & ~np.isnan(values[:, j])
        if invalid.any():
            why = (
                "is zero, negative or infinite"
                if forward
                else "lies beyond what the transformation can reach"
            )
            power = shown(transform.powers[j].ravel())
            raise InputError(f"At λ = {power}, {name!r} {why} in rows {listed(labels[invalid])}.")
    return result
