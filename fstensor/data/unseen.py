"""The responses of units that were not in the search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.columns import read_column
from fstensor.data.frames import array_frame, as_frame, is_bare_array
from fstensor.data.gaps import complete_rows
from fstensor.data.labels import unit_labels
from fstensor.data.names import folded, match_name, quoted
from fstensor.errors import InputError


def new_responses(data: Any, responses: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """The named columns as a finite (k, v) array, and the k labels. Names are looked up, never evaluated."""
    wanted = [str(name) for name in responses]
    frame = as_rows(data, wanted)
    if not len(frame):
        raise InputError("The new data have no rows.")
    units, names = unit_labels(frame.index), frame.columns.tolist()
    matched = [match_name(name, names) for name in wanted]
    if len(set(matched)) < len(matched):
        raise InputError(f"The new data need a column for each of {quoted(wanted)}.")
    columns = [read_column(frame[name], "response") for name in matched]
    complete_rows(columns, units, drop=False, remedy="Fill them in, or remove those rows.", table=frame)
    return np.stack([column.values for column in columns], axis=1), units


def as_rows(data: Any, responses: list[str]) -> pd.DataFrame:
    if isinstance(data, Mapping) and all(pd.api.types.is_scalar(value) for value in data.values()):
        return as_frame({name: [value] for name, value in data.items()})
    if isinstance(data, pd.Series):
        keys = {folded(str(label)) for label in data.index}
        if len(responses) > 1 or folded(responses[0]) in keys:
            row = pd.DataFrame(
                [data.tolist()], columns=data.index, index=[0 if data.name is None else data.name]
            )
            return as_frame(row)
        return data.to_frame(responses[0])
    if isinstance(data, int | float):
        data = [data]
    if not is_bare_array(data):
        return as_frame(data)
    frame = array_frame(data, "new_data")
    if np.ndim(data) == 1 and len(responses) > 1:
        frame = frame.T.reset_index(drop=True)
    if frame.shape[1] != len(responses):
        raise InputError(
            f"The new data have {frame.shape[1]} values for each unit, "
            f"but there are {len(responses)} responses: {quoted(responses)}."
        )
    return frame.set_axis(responses, axis="columns")
