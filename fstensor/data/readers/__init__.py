"""Files to DataFrames."""

from fstensor.data.readers.read import Options, read_file, read_table

__all__ = ["Options", "read_file", "read_table"]
