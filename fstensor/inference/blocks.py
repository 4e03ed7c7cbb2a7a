"""Questions about many replicates: which are meant, and a pass over their searches a block at a time."""

from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.code import Code
from fstensor.dataset.dimensions import with_dimension
from fstensor.dataset.graph import Result, over_blocks
from fstensor.dataset.schema import SCHEMA, State
from fstensor.dataset.stream import Stream, parts_of, progress_bar
from fstensor.errors import InputError, listed, whole_number
from fstensor.plugin.block import Block


def are_many(replicate: Any) -> bool:
    """Whether the argument asks for an answer with a `replicate` column or dimension."""
    return isinstance(replicate, str | slice) or pd.api.types.is_list_like(replicate)


def just_one(replicate: Any) -> int:
    """A single replicate's label, which may be one of the Dataset's own."""
    label = replicate.item() if getattr(replicate, "ndim", None) == 0 else replicate
    return whole_number("replicate", label, 0, 2**62)


def chosen(state: State, replicate: Any) -> Array:
    """The positions of "all", of a list of labels, or of a slice of them, which as in `sel` has both ends."""
    labels = pd.Index(state.values("replicate"))
    if not labels.is_unique:
        raise InputError("Some labels of 'replicate' are repeated. Join studies with fs.concat.")
    wrong = f'replicate takes a number, a list or slice of numbers, or "all", not {replicate!r:.60}.'
    if isinstance(replicate, str):
        if replicate != "all":
            raise InputError(wrong)
        positions = np.arange(len(labels))
    elif isinstance(replicate, slice):
        try:
            positions = np.arange(len(labels))[
                labels.slice_indexer(replicate.start, replicate.stop, replicate.step)
            ]
        except (KeyError, TypeError, ValueError):
            raise InputError(wrong) from None
    else:
        wanted = np.asarray(replicate if hasattr(replicate, "shape") else list(replicate))
        if wanted.ndim != 1 or wanted.dtype.kind not in "iuf":
            raise InputError(wrong)
        positions = labels.get_indexer(wanted)
        if (positions < 0).any():
            raise InputError(f"The Dataset has no replicate {listed(wanted[positions < 0].tolist())}.")
        positions = pd.unique(positions)
    if not positions.size:
        raise InputError(f"replicate={replicate!r:.60} selects none of the Dataset's {len(labels):,}.")
    return positions


def searches_of(state: State, hypotheses: list[int], positions: Array) -> xr.Dataset:
    """The records and the data of these searches, at increasing `positions`, with no view or result."""
    kept = set(SCHEMA) - {"in_subset", "entry_step"}
    ds = state.ds.drop_vars(
        [
            name
            for name, found in state.ds.variables.items()
            if name not in kept and {"lam", "m", "replicate"} & set(found.dims)
        ]
    )
    ds = with_dimension(with_dimension(ds, "lam"), "replicate")
    return ds.isel(lam=hypotheses, replicate=as_slice(positions))


def as_slice(positions: Array) -> slice | Array:
    """Increasing positions, as a slice where they lie together, which keeps their blocks."""
    together = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if together else positions


def each_block(
    state: State, function: Callable[[Block], Any], description: str
) -> Generator[tuple[int, int, Any], None, None]:
    """The hypothesis, the first position and the function's result, for each block of `searches_of`."""
    results = {"held": Result({}, "object", per_step=False)}
    found = over_blocks(state, partial(_held, function), Code(function).digest, results)["held"]
    variables = {"held": found}
    parts = parts_of(variables)
    with progress_bar(description, len(parts)) as bar, closing(Stream(variables).compute(parts)) as computed:
        for (piece,), (held,) in zip(parts, computed, strict=True):
            yield piece.region[0].start, piece.region[1].start, held[0, 0]
            bar.update()


def _held(function: Callable[[Block], Any], block: Block) -> dict[str, Array]:
    """A result of any shape travels as the first element of an array with one for each replicate."""
    held = np.empty((len(block.y), 1), dtype=object)
    held[0, 0] = function(block)
    return {"held": held}
