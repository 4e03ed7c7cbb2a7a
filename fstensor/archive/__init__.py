"""netCDF in and out. docs/archive.md describes the format."""
