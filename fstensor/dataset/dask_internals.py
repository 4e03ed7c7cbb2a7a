"""What fstensor needs of Dask beyond its documented interface: a subclass of its Array, and its layers.

tests/dataset/test_libraries.py fails when Dask changes any of it.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import dask.array as da
import dask.base
import numpy as np
from dask.core import flatten
from dask.utils import format_bytes

from fstensor import limits
from fstensor.dataset.tasks import Layer, assembled, even_chunks, rechunked
from fstensor.errors import InputError

# The names of the layers that select or rearrange values and change none. A layer that is not known here
# counts as an edit, which costs disk or a clear error, and never a wrong number.
_SELECTIONS = {"getitem", "shuffle", "transpose", "rechunk"}
_JOINS = {"concatenate", "stack", "broadcast_to"}


def require_task_graphs() -> None:
    if da.Array.__module__ != "dask.array.core":
        raise InputError(
            "fstensor cannot work with Dask's experimental setting array.query-planning. Turn it off before "
            "Dask is imported, as with the environment variable DASK_ARRAY__QUERY_PLANNING=False."
        )


def guarded(array: Any) -> Any:
    """The array as a Dataset holds it: in even chunks, and refusing to be computed whole if too large."""
    if not isinstance(array, da.Array) or np.isnan(array.size):
        return array
    fine = finest(array)
    chunks = even_chunks(fine.chunks)
    if chunks != fine.chunks:
        tasks: Layer | da.Array = rechunked(fine, chunks)
    elif fine.nbytes > limits.DENSE_BYTES:
        tasks = fine
    else:
        return fine
    even = _Guarded(tasks.dask, tasks.name, chunks, meta=da.utils.meta_from_array(fine))
    even.source = tasks.name, fine
    return even


def direct_array(layer: Layer, dtype: Any) -> da.Array:
    """The layer as an array that computes its values without Dask's planning, which takes long."""
    return layer.array(dtype, _Guarded)


def finest(array: Any) -> Any:
    """The array in the blocks in which it is made, where the observed data have one of their own."""
    if not isinstance(array, _Guarded) or not hasattr(array, "source"):
        return array
    name, fine = array.source
    return fine if name == array.name else array  # assigning to it changes its name


class _LikeArray(type):
    """xarray refuses to compute chunked arrays of two types together, so this one equals Dask's."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is da.Array

    def __hash__(cls) -> int:
        return hash(da.Array)


class _Guarded(da.Array, metaclass=_LikeArray):
    """A Dask array that refuses to be computed whole past the limit of memory."""

    source: tuple[str, da.Array]  # its own name, and the same values in their finest blocks

    def __dask_postcompute__(self) -> Any:
        self._check_size()
        return super().__dask_postcompute__()

    def __dask_postpersist__(self) -> Any:
        if cluster() is None:
            self._check_size()
        return super().__dask_postpersist__()

    def __array__(self, dtype: Any = None, copy: bool | None = None, **options: Any) -> Any:
        """Unless a scheduler was chosen, each block goes straight to its place, without planning."""
        if copy is False or options or dask.base.get_scheduler() is not None:
            return super().__array__(dtype, copy=copy, **options)
        self._check_size()
        return np.asarray(assembled(finest(self)), dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return guarded, (_plain(self),)

    def __getitem__(self, index: Any) -> Any:
        return guarded(_plain(self)[index])

    def transpose(self, *axes: Any) -> Any:
        return guarded(_plain(self).transpose(*axes))

    def copy(self) -> Any:
        return guarded(_plain(self).copy())

    def _check_size(self) -> None:
        if self.nbytes > limits.DENSE_BYTES:
            raise InputError(
                f"This dense result would take {format_bytes(int(self.nbytes))}, past the limit of "
                f"{format_bytes(limits.DENSE_BYTES)} in memory. Select some steps or replicates first, as "
                "in ds.sel(m=slice(a, b)), or use ds.fs.save, ds.fs.envelope or ds.fs.subset, which stream."
            )


def _plain(array: da.Array) -> da.Array:
    fine = finest(array)
    return da.Array(fine.dask, fine.name, fine.chunks, meta=da.utils.meta_from_array(fine))


def _keeping_guard(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def kept(*args: Any, **options: Any) -> Any:
        result = method(*args, **options)
        if type(result) is not da.Array or not result.nbytes > limits.DENSE_BYTES:
            return result
        return _Guarded(result.dask, result.name, result.chunks, meta=da.utils.meta_from_array(result))

    return kept


# Not `map_blocks`, with which Dask writes an array of any size to a file.
for _name in (
    *("rechunk", "astype", "reshape", "ravel", "squeeze", "swapaxes", "clip", "round", "cumsum", "cumprod"),
    *("__array_ufunc__", "__array_function__"),
    *(f"__{side}{name}__" for name in operator.__all__ for side in ("", "r") if name != "getitem"),
):
    if _name in vars(da.Array) and _name not in ("__setitem__", "__index__"):
        setattr(_Guarded, _name, _keeping_guard(getattr(da.Array, _name)))


def cluster() -> Any:
    """The client of the cluster that is Dask's scheduler, or None."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "gather") else None


def layers_of(array: da.Array, culled: bool = False) -> Mapping[str, Mapping[Any, Any]]:
    """The tasks of each step of the array's making. `culled` builds only those that it needs."""
    return (array.dask.cull(set(flatten(array.__dask_keys__()))) if culled else array.dask).layers


def layers_below(array: da.Array, layer: str | None = None) -> set[str]:
    """The layers from which one is made; with no `layer`, all of them."""
    return set(array.dask.layers if layer is None else array.dask.dependencies.get(layer, ()))


def selected_from(array: da.Array, joins: bool = False) -> set[str]:
    """The layers whose values this array holds unchanged. With `joins`, it may be made of several."""
    passed = _SELECTIONS | _JOINS if joins else _SELECTIONS

    def ends(layer: str) -> Iterator[str]:
        below = array.dask.dependencies.get(layer, ())
        if below and layer.partition("-")[0] in passed:
            for source in below:
                yield from ends(source)
        else:
            yield layer

    return set(ends(array.name))


def is_selection_of(name: str, array: Any) -> bool:
    """Whether the array is lazy, and only selections lie between it and the layer of the variable `name`."""
    if not isinstance(array, da.Array):
        return False
    return {layer.partition("-")[0] for layer in selected_from(array)} == {name}
