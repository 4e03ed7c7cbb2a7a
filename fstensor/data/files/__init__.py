"""Files to DataFrames."""

from fstensor.data.files.read import read_table

__all__ = ["read_table"]
