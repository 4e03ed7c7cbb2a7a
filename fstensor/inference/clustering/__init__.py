"""Clusters: `ds.fs.clusters()`. Begin at `clusters.py`; docs/clusters.md gives the rule."""
