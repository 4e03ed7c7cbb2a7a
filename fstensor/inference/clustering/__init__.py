"""Clusters: `ds.fs.clusters()`. Begin at `partition.py`."""
