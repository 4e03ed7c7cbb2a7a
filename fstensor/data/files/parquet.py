"""Parquet files, whose columns already have types."""

from pathlib import Path

import pandas as pd

from fstensor.data.files.grid import check_bytes, check_extent
from fstensor.errors import InputError


def read_parquet(path: Path) -> pd.DataFrame:
    """The table, with the index that pandas stored in it, if any."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as stream:
            file = pq.ParquetFile(stream)
            metadata = file.metadata
            check_extent(metadata.num_rows, metadata.num_columns)
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            check_bytes(sum(group.total_byte_size for group in groups), " when unpacked")
            table = file.read().to_pandas(date_as_object=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"It is a damaged or truncated Parquet file ({error}).") from error
    return table.rename(columns=lambda name: str(name).strip())
