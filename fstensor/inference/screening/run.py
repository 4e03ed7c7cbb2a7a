"""Running a screening: its batches on Dask, each kept on disk as it ends, and then all in one netCDF file.

A finished batch is named by a digest of its rows and of the question, so a run that was killed goes on with
those that it lacks, and one whose data have changed uses none that they would not give.
"""

import contextlib
import itertools
import shutil
import time
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import dask
import dask.base
import dask.system
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fstensor._jit.progress import progress_bar
from fstensor._version import __version__
from fstensor.archive.ragged import GROUP, UNIT, is_text, write_ragged
from fstensor.dataset.dask_internals import cluster
from fstensor.dataset.schema import FORMAT_ATTR, FORMAT_VERSION
from fstensor.dataset.tasks import fingerprint
from fstensor.errors import warn
from fstensor.inference.screening.answers import GROUP_COLUMNS, UNIT_COLUMNS, Question, answer_batch
from fstensor.inference.screening.batches import Batch, GroupedTable, plain_values
from fstensor.inference.screening.setting_up import Plan
from fstensor.inference.screening.tables import KIND_ATTR, LABEL, POSITION, Description, ScreeningTables
from fstensor.plugin import models

# Starting further processes costs each a few seconds, so they are used only for work longer than this.
_WORTH_PROCESSES = 6.0
# Batches for each worker that go to the scheduler together. More leave less idle time, and cost more memory.
_WAVE = 12
# In a finished batch, the user's columns are marked so, which keeps them apart from ours.
_DATA = "data:"


def run_screening(plan: Plan, batches: Path | None) -> ScreeningTables:
    """`batches` is a folder for the finished batches, which may hold some from an earlier run."""
    private = Path(plan.folder.name)
    folder = batches or private / "batches"
    folder.mkdir(exist_ok=True)
    names = list(_finish_batches(plan.table, plan.question, folder))
    group_files, unit_files = ([folder / f"{name}.{dim}" for name in names] for dim in (GROUP, UNIT))
    unit_schema = _common_schema(unit_files)
    description = plan.description.with_names(unit_schema.names)
    groups = _renamed(pa.concat_tables(_parts(group_files, _common_schema(group_files))), description)
    for name in plan.table.as_written:
        groups = _with_whole_numbers(groups, description.names[name])

    def units() -> Iterator[pa.Table]:
        return (_renamed(part, description) for part in _parts(unit_files, unit_schema))

    with progress_bar("Writing the results"):
        write_ragged(private / "screening.nc", groups, units, *_attributes(description))
    shutil.rmtree(private / "batches", ignore_errors=True)
    plan.table.discard()
    if not groups["skipped"].null_count:
        warn(f"Every group was skipped. The first one's reason: {groups['skipped'][0]}")
    return ScreeningTables(private / "screening.nc")


def _attributes(description: Description) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the file, and by table and column those of its variables."""
    described: dict[str, dict[str, Any]] = {
        GROUP: {name: {"long_name": text} for name, text in GROUP_COLUMNS.items()},
        UNIT: {name: {"long_name": text} for name, text in UNIT_COLUMNS.items()},
    }
    described[GROUP]["n"]["sample_dimension"] = UNIT
    described[UNIT][LABEL] = {"long_name": "The row's label in the table"}
    described[UNIT][POSITION] = {"long_name": "The row's position in the table, from 0"}
    attrs = {
        FORMAT_ATTR: FORMAT_VERSION,
        KIND_ATTR: "screening",
        "fstensor_version": __version__,
        "date_created": datetime.now(UTC).isoformat(),
        **description.as_attrs(),
    }
    return attrs, described


def _finish_batches(table: GroupedTable, question: Question, folder: Path) -> Iterator[str]:
    """Yields the name of every batch. All are in the folder once the last has been yielded."""
    model = question.arguments.get("model")
    levels = {name: dtype.categories.tolist() for name, dtype in table.levels.items()}
    asked = fingerprint(question, model and models.code_of(model), levels)
    scheduler = dask.base.get_scheduler()
    is_local = scheduler is None
    workers = _workers()
    batches = table.batches()
    with progress_bar("Screening", table.rows) as progress:
        rows_left = table.rows
        while wave := list(itertools.islice(batches, _WAVE * workers if scheduler else 1)):
            names = [fingerprint(asked, _digest(batch)) for batch in wave]
            waiting = {
                name: batch for name, batch in zip(names, wave, strict=True) if not _is_finished(folder, name)
            }
            began = time.monotonic()
            for name, tables in zip(
                waiting, _computed(list(waiting.values()), question, scheduler), strict=True
            ):
                _keep(folder, name, *tables)
            rows = sum(len(batch.table) for batch in wave)
            rows_left -= rows
            progress.update(rows)
            is_long = (time.monotonic() - began) * rows_left / rows > _WORTH_PROCESSES
            # The first batch is no guide, since it loads the kernels.
            if is_local and workers > 1 and is_long and rows_left + rows < table.rows:
                scheduler = _processes(workers)
            yield from names


def _workers() -> int:
    client = cluster()
    if client:
        return max(1, sum(client.nthreads().values()))
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def _processes(count: int) -> Any:
    """The answer is mostly Python, so threads would gain nothing.

    Unlike the standard library's processes, these do not run the user's script again as they start.
    """
    import loky

    return loky.get_reusable_executor(count, env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"})


def _computed(batches: list[Batch], question: Question, scheduler: Any) -> tuple[tuple[bytes, bytes], ...]:
    task = dask.delayed(_tables_of, traverse=False)
    asked = dask.delayed(question, traverse=False)
    tasks = [task(dask.delayed(batch, traverse=False), asked) for batch in batches]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return dask.compute(*tasks, scheduler=scheduler or "synchronous") if tasks else ()


def _digest(batch: Batch) -> str:
    """Of the values, and not of Arrow's buffers, which hold leftovers where a value is missing."""
    columns = [column.astype(str) if column.dtype == object else column for _, column in batch.table.items()]
    hashes = [pd.util.hash_pandas_object(column).to_numpy() for column in columns]
    return fingerprint(batch.table.dtypes.astype(str).to_dict(), batch.positions, *hashes)


def _tables_of(batch: Batch, question: Question) -> tuple[bytes, bytes]:
    """The batch's rows of the table of groups and of the table of units, as Arrow streams."""
    columns = question.columns
    groups, units = answer_batch(batch, question)
    keys = {_DATA + name: batch.table[name].iloc[batch.edges[:-1]] for name in columns.by}
    data = {LABEL: batch.table.index.to_series(), POSITION: pd.Series(batch.positions)}
    data |= {_DATA + name: batch.table[name] for name in columns.all if name not in columns.by}
    return _serialised(keys | dict(groups.items())), _serialised(data | dict(units.items()))


def _serialised(columns: dict[Any, pd.Series]) -> bytes:
    table = pa.table({name: _storable(column) for name, column in columns.items()})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return bytes(sink.getvalue())


def _storable(column: pd.Series) -> pa.Array:
    """As numbers, truth values, times or durations, and failing those as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain_values(column)
    with contextlib.suppress(pa.ArrowException, OverflowError):
        values = pa.array(column, from_pandas=True)
        kind = values.type
        if is_text(kind):
            return values.cast(pa.large_string())
        if pa.types.is_integer(kind):
            return values.cast(pa.int64())
        if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            return values.cast(pa.float64())
        if pa.types.is_date(kind):
            return values.cast(pa.timestamp("ms"))
        if kind in (pa.null(), pa.bool_()) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            return values
    return pa.array(column.astype(object).map(str, na_action="ignore"), pa.large_string(), from_pandas=True)


def _keep(folder: Path, name: str, groups: bytes, units: bytes) -> None:
    """Each file appears whole or not at all, and ends in a digest of its contents."""
    for dim, content in ((UNIT, units), (GROUP, groups)):
        unfinished = folder / "unfinished"
        unfinished.write_bytes(content + fingerprint(content).encode())
        unfinished.replace(folder / f"{name}.{dim}")


def _is_finished(folder: Path, name: str) -> bool:
    try:
        contents = [(folder / f"{name}.{dim}").read_bytes() for dim in (GROUP, UNIT)]
    except OSError:
        return False
    return all(content.endswith(fingerprint(content[:-32]).encode()) for content in contents)


def _read(file: Path) -> pa.RecordBatchStreamReader:
    return pa.ipc.open_stream(file.read_bytes())


def _common_schema(files: list[Path]) -> pa.Schema:
    """Batches differ where all their groups were skipped, or a column of a file is text only in part."""
    kinds: dict[str, list[pa.DataType]] = {}
    for schema in sorted(dict.fromkeys(_read(file).schema for file in files), key=len, reverse=True):
        for field in schema:
            kinds.setdefault(field.name, []).append(field.type)

    def common(name: str) -> pa.DataType:
        with contextlib.suppress(pa.ArrowException):
            schemas = [pa.schema([(name, kind)]) for kind in kinds[name]]
            kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
            if kind != pa.null():
                return kind
        return pa.large_string()

    return pa.schema([(name, common(name)) for name in kinds])


def _parts(files: list[Path], schema: pa.Schema) -> Iterator[pa.Table]:
    """The files' tables, all with these columns and types."""
    for file in files:
        part = _read(file).read_all()
        present = dict(zip(part.column_names, part.columns, strict=True))
        columns = [present.get(field.name, pa.nulls(len(part))).cast(field.type) for field in schema]
        yield pa.table(columns, schema=schema)


def _with_whole_numbers(groups: pa.Table, name: str) -> pa.Table:
    """Codes that were read as text become numbers if that loses nothing, such as a leading zero."""
    if not pc.all(pc.match_substring_regex(groups[name], "^(0|-?[1-9][0-9]{0,17})$")).as_py():
        return groups
    return groups.set_column(groups.column_names.index(name), name, groups[name].cast(pa.int64()))


def _renamed(table: pa.Table, description: Description) -> pa.Table:
    return table.rename_columns(
        [
            description.names[name.removeprefix(_DATA)] if name.startswith(_DATA) else name
            for name in table.column_names
        ]
    )
