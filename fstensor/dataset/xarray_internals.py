"""What fstensor needs of xarray beyond its documented interface. Without it, the documented way is taken.

`Dataset` and `assign` align every index with every other, which takes longer than a small search.
"""

import inspect
import signal
import threading
import traceback
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex


def _netcdf_lock() -> Any:
    """The lock that xarray's netCDF store takes by default. Failing that, one that covers our own calls."""
    try:
        lock = inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default
    except (AttributeError, KeyError):
        lock = None
    return lock if hasattr(lock, "__enter__") and hasattr(lock, "locked") else threading.Lock()


class _UninterruptedLock:
    """Ctrl-C waits while this is taken or released. xarray's lock has parts, and one could be left held."""

    def __init__(self, lock: Any) -> None:
        self._lock = lock
        self._handlers: list[Any] = []  # that were in place in the main thread, which alone gets signals
        self._was_interrupted = False

    def locked(self) -> bool:
        # Older releases of xarray always say that the whole is held, so its parts are asked.
        return any(part.locked() for part in getattr(self._lock, "locks", [self._lock]))

    def __enter__(self) -> None:
        if _gets_interrupts():
            self._handlers.append(signal.signal(signal.SIGINT, self._on_interrupt))
        self._lock.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._lock.__exit__(*error)
        if _gets_interrupts():
            signal.signal(signal.SIGINT, self._handlers.pop())
            if self._was_interrupted:
                self._was_interrupted = False
                signal.raise_signal(signal.SIGINT)

    def _on_interrupt(self, number: int, frame: Any) -> None:
        own = self.__enter__.__code__, self.__exit__.__code__
        if any(caller.f_code in own for caller, _ in traceback.walk_stack(frame)):
            self._was_interrupted = True
        else:
            self._handlers[0](number, frame)


def _gets_interrupts() -> bool:
    return threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT))


# netCDF and HDF5 are not thread-safe, so every call into them, ours and xarray's, must hold one lock.
NETCDF_LOCK = _UninterruptedLock(_netcdf_lock())


def new_dataset(
    variables: Mapping[str, xr.Variable], coords: Mapping[str, xr.Variable], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """`xr.Dataset` of variables that are known to agree, and that no other Dataset holds."""
    if not hasattr(xr.Dataset, "_construct_direct"):
        return xr.Dataset(variables, coords, attrs)
    everything: dict[Any, xr.Variable] = {**variables, **coords}
    indexes: dict[Any, Any] = {}
    for name, coordinate in coords.items():
        if coordinate.dims != (name,):
            continue
        if isinstance(coordinate, xr.IndexVariable):
            index = coordinate.to_index()
        else:
            labels = coordinate.data
            plain = labels.dtype.kind in "iuf" or isinstance(next(iter(labels), None), str)
            index = pd.Index(labels, dtype=labels.dtype, name=name) if plain else labels
        indexes[name] = PandasIndex(index, name, coordinate.dtype)
        everything |= indexes[name].create_variables(coords)
    return xr.Dataset._construct_direct(everything, set(coords), attrs=dict(attrs), indexes=indexes)


def add_variables(
    ds: xr.Dataset, variables: Mapping[str, xr.Variable], coords: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """`ds.update` with data variables, and coordinates without an index, that no other Dataset holds."""
    if not hasattr(ds, "_replace_with_new_dims"):
        return ds.assign(variables).assign_coords(coords)
    everything = dict(ds.variables) | dict(variables) | dict(coords)
    return ds._replace_with_new_dims(everything, {*ds.coords, *coords}, inplace=True)


def with_variables(ds: xr.Dataset, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """`ds.assign` with data variables that no other Dataset holds."""
    if not hasattr(ds, "_replace_with_new_dims"):
        return ds.assign(variables)
    kept = {name: variable.copy(deep=False) for name, variable in ds.variables.items()}
    return ds._replace_with_new_dims(kept | dict(variables))
