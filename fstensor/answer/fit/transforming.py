"""A table's responses, moved to the scale of a fit and back."""

from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.answer.fit.basis import Basis
from fstensor.data import as_frame, match_name, recipe_columns
from fstensor.data.frames import is_bare_array
from fstensor.errors import InputError, listed


def moved(basis: Basis, table: Any, forward: bool) -> Any:
    """Missing values stay missing. A value that cannot be moved is an error."""
    if is_bare_array(table) or isinstance(table, pd.Series):
        values = _numbers(table, "The responses")
        if (values.shape[1:] or (1,)) != (len(basis.responses),):
            raise InputError(f"The array needs a column for each response, not shape {values.shape}.")
        labels = table.index if isinstance(table, pd.Series) else pd.RangeIndex(len(values))
        found = _move(basis, values.reshape(len(values), -1), labels, forward).reshape(values.shape)
        return pd.Series(found, labels, name=table.name) if isinstance(table, pd.Series) else found
    if basis.recipe.stored is not None:
        sources = recipe_columns(basis.recipe.stored, "y")
        if computed := [name for name in basis.responses if name not in sources]:
            raise InputError(
                f"The response {listed(computed)} is computed by the formula, so no column holds it. "
                "Pass its values as an array."
            )
    frame = table.copy() if isinstance(table, pd.DataFrame) else as_frame(table).copy()
    own = {str(name): name for name in frame.columns}
    names = [own[match_name(name, [str(column) for column in frame.columns])] for name in basis.responses]
    values = np.column_stack([_numbers(frame[name], repr(name)) for name in names])
    for name, column in zip(names, _move(basis, values, frame.index, forward).T, strict=True):
        frame[name] = column
    return frame


def _numbers(values: Any, what: str) -> Array:
    try:
        if isinstance(values, pd.Series):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers.") from None


def _move(basis: Basis, values: Array, labels: pd.Index, forward: bool) -> Array:
    if (scale := basis.scale) is None:
        raise InputError("This model does not transform its response: its λ belongs to the link.")
    if forward:
        found = scale.gain * scale.forward(values) + scale.offset
    else:
        found = scale.problem.invert((values - scale.offset) / scale.gain, scale.lam)
    found = np.where(scale.lam == 1, values, found)
    for j, name in enumerate(basis.responses):
        if (lost := np.isnan(found[:, j]) & ~np.isnan(values[:, j])).any():
            why = (
                "is zero, negative or infinite"
                if forward
                else "lies beyond what the transformation can reach"
            )
            raise InputError(f"At λ = {scale.lam[j]:g}, {name!r} {why} in rows {listed(labels[lost])}.")
    return found
