"""What the archive needs of xarray beyond its documented interface."""

import inspect
import threading
from typing import Any

import xarray as xr


def _netcdf_lock() -> Any:
    """The lock that xarray's netCDF store takes by default. Failing that, one that covers our own calls."""
    try:
        lock = inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default
    except (AttributeError, KeyError):
        lock = None
    return lock if hasattr(lock, "__enter__") and hasattr(lock, "locked") else threading.Lock()


# netCDF and HDF5 are not thread-safe, so every call into them, ours and xarray's, must hold one lock.
NETCDF_LOCK = _netcdf_lock()
