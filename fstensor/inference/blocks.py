"""Questions about many replicates: which are meant, and a pass over their searches a block at a time."""

from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.dataset.digests import digest_of
from fstensor.dataset.graph import Result, over_blocks
from fstensor.dataset.schema import SCHEMA, SLICEABLE, VIEWS, State, with_dimension
from fstensor.dataset.stream import Stream, parts_of
from fstensor.errors import InputError, listed, whole_number
from fstensor.plugin.block import Block


def asks_for_several(replicate: Any) -> bool:
    """Whether the argument asks for an answer with a `replicate` column or dimension."""
    return isinstance(replicate, str | slice) or pd.api.types.is_list_like(replicate)


def replicate_label(replicate: Any) -> int:
    """A single replicate's label, which may be one of the Dataset's own."""
    label = replicate.item() if getattr(replicate, "ndim", None) == 0 else replicate
    return whole_number("replicate", label, 0, 2**62)


def replicate_positions(state: State, replicate: Any) -> Array:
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
            indexer = labels.slice_indexer(replicate.start, replicate.stop, replicate.step)
            positions = np.arange(len(labels))[indexer]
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


def selected_searches(state: State, hypotheses: list[int], positions: Array) -> xr.Dataset:
    """The records and the data of these searches, at increasing `positions`, with no view or result."""
    kept = set(SCHEMA) - set(VIEWS)
    along_search = [name for name, stored in state.ds.variables.items() if set(SLICEABLE) & set(stored.dims)]
    ds = state.ds.drop_vars([name for name in along_search if name not in kept])
    ds = with_dimension(with_dimension(ds, "lam"), "replicate")
    return ds.isel(lam=hypotheses, replicate=as_slice(positions))


def as_slice(positions: Array) -> slice | Array:
    """Increasing positions, as a slice where they lie together, which keeps their blocks."""
    together = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if together else positions


def each_block(
    state: State, function: Callable[[Block], Any], description: str
) -> Generator[tuple[int, int, Any], None, None]:
    """Call the function on each block of a Dataset from `selected_searches`, under a progress bar.

    Yields the positions of the block's hypothesis and of its first replicate, and the function's result.
    """
    results = {"boxed": Result({}, "object", per_step=False)}
    variables = over_blocks(state, partial(_boxed, function), digest_of(function), results)
    parts = parts_of(variables)
    with progress_bar(description, len(parts)) as bar, closing(Stream(variables).compute(parts)) as computed:
        for (piece,), (boxed,) in zip(parts, computed, strict=True):
            hypotheses, replicates = piece.region
            yield hypotheses.start, replicates.start, boxed[0, 0]
            bar.update()


def _boxed(function: Callable[[Block], Any], block: Block) -> dict[str, Array]:
    """A result of any shape travels as the first element of an array with one for each replicate."""
    boxed = np.empty((len(block.y), 1), dtype=object)
    boxed[0, 0] = function(block)
    return {"boxed": boxed}
