"""Arrow tables, and Parquet and Feather files, with the index that pandas stored in them, if any."""

from typing import IO, Any

import numpy as np
import pandas as pd

from fstensor.data.common.times import MOST_SECONDS, days_of
from fstensor.data.readers.grid import check_bytes, check_extent
from fstensor.data.readers.variables import warn_of_lost_times


def open_parquet(source: Any, **options: Any) -> Any:
    import pyarrow.parquet as pq

    # In nanoseconds, the dates of Spark and Hive past 2262 would wrap round.
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def read_parquet(stream: IO[bytes]) -> pd.DataFrame:
    file = open_parquet(stream)
    metadata = file.metadata
    check_extent(metadata.num_rows, metadata.num_columns)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), " when unpacked")
    return _frame(file.read())


def read_feather(stream: IO[bytes]) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import dataset, feather

    content = pa.py_buffer(stream.read())
    if content[:4].to_pybytes() == b"FEA1":
        # The first version is never compressed.
        return _frame(feather.read_table(pa.BufferReader(content)))
    if content[:6].to_pybytes() == b"ARROW1":
        reader = pa.ipc.open_file(content)
        check_extent(dataset.IpcFileFormat().make_fragment(content).count_rows(), len(reader.schema))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader = pa.ipc.open_stream(content)
        batches = reader

    kept = []
    size = 0
    for batch in batches:
        batch.validate(full=True)
        size += batch.nbytes
        check_bytes(size, " when unpacked")
        kept.append(batch)
    return _frame(pa.Table.from_batches(kept, reader.schema))


def _frame(table: Any) -> pd.DataFrame:
    check_extent(table.num_rows, table.num_columns)
    table.validate(full=True)
    return from_arrow(table)


def _without_infinite_dates(frame: pd.DataFrame) -> pd.DataFrame:
    for at, (name, values) in enumerate(frame.items()):
        if values.dtype.kind == "M":
            # Databases write an infinite date as the greatest that its type holds.
            stored = values.array.asi8.view(f"datetime64[{values.dt.unit}]")
            endless = np.abs(days_of(stored)) > MOST_SECONDS / 86_400
            if endless.any():
                frame.isetitem(at, values.mask(endless))
                warn_of_lost_times(name, values.array, frame.iloc[:, at].array)
    return frame


def from_arrow(table: Any, **options: Any) -> pd.DataFrame:
    """An Arrow table as a DataFrame. The order of a factor's levels owes nothing to that of the rows."""
    import pyarrow as pa

    for at, field in enumerate(table.schema):
        # pandas has no finer time of day, and older releases of Arrow give it no unsigned codes.
        if field.type == pa.time64("ns"):
            plain = pa.time64("us")
        elif pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(field.type.index_type):
            plain = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
        else:
            continue
        table = table.set_column(at, field.with_type(plain), table.column(at).cast(plain, safe=False))
    frame = _without_infinite_dates(table.to_pandas(date_as_object=False, **options))
    if table.schema.pandas_metadata:
        return frame
    for at, field in enumerate(table.schema):
        values = frame.iloc[:, at]
        if not isinstance(values.dtype, pd.CategoricalDtype) or values.cat.ordered:
            continue
        # Polars and Arrow number the levels as they meet them. R's factors have an order of their own.
        marks = b" ".join(field.metadata or ())
        met = values.cat.codes[values.notna()].unique()
        is_as_met = (met == range(len(met))).all() and b"r" not in (table.schema.metadata or ())
        if b"_PL_CATEGORICAL" in marks or is_as_met:
            frame.isetitem(at, values.cat.reorder_categories(values.cat.categories.sort_values()))
    return frame
