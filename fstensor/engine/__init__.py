"""Compiled numerics on plain arrays. Nothing here knows of xarray, pandas or Dask."""
