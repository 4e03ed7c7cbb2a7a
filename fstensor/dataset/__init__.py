"""The Dataset's schema, and search, simulate and monitor as Dask graphs."""
