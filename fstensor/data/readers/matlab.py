"""MATLAB's .mat files. SciPy reads their arrays, and the package mat-io their tables and version 7.3."""

import struct
import tempfile
import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from fstensor.data.readers.containers import TableChoice
from fstensor.data.readers.grid import check_bytes, check_extent
from fstensor.data.readers.variables import Variables, matrix_columns
from fstensor.errors import InputError

_HEADER_BYTES = 128
_COMPRESSED_TAG = 15
_DEEPEST_STRUCT = 3


def read_matlab(stream: IO[bytes], is_version_4: bool, choice: TableChoice) -> pd.DataFrame:
    from scipy.io import loadmat, whosmat

    header = stream.read(_HEADER_BYTES)
    is_hdf5 = not is_version_4 and b"\x02" in header[124:126]
    if not is_version_4 and not is_hdf5:
        _check_unpacked_size(stream, "<" if header.endswith(b"IM") else ">")
    stream.seek(0)
    # Objects, such as tables, lie in a section whose place the header gives.
    has_objects = not is_version_4 and header.startswith(b"MATLAB 5.0") and header[116:124].strip(b"\0 ")
    if is_hdf5 or has_objects:
        contents = _with_objects(stream, is_hdf5)
    else:
        for _, shape, _ in whosmat(stream):
            check_extent(int(np.prod(shape, dtype=object)), 1)
        contents = loadmat(stream)
    variables = Variables()
    for name, value in contents.items():
        if not name.startswith("__"):
            _gather(variables, name, value, 0)
    return variables.read(choice)


def _check_unpacked_size(stream: IO[bytes], order: str) -> None:
    size = 0
    while len(tag := stream.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        if kind != _COMPRESSED_TAG:
            stream.seek(length, 1)
            continue
        inflater = zlib.decompressobj()
        rest = stream.read(length)
        for start in range(0, len(rest), 2**14):
            size += len(inflater.decompress(rest[start : start + 2**14]))
            check_bytes(size, " when unpacked")


def _with_objects(stream: IO[bytes], is_hdf5: bool) -> dict[str, Any]:
    try:
        # Importing it sets this option of pandas for the whole process.
        with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", True):
            from matio import load_from_mat
    except ImportError as error:
        raise InputError(
            f"It {'is of version 7.3' if is_hdf5 else 'holds MATLAB objects, such as a table'}. To read it, "
            'run pip install "fstensor[matlab]", or save the table with writetable.'
        ) from error
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "copy.mat")
        path.write_bytes(stream.read())
        if is_hdf5:
            _check_hdf5(path)
        return load_from_mat(str(path))


def _check_hdf5(path: Path) -> None:
    """Refuse a file of version 7.3 that is too large when unpacked, or that links to other files."""
    import h5py

    sizes: list[int] = []

    def check(name: str, link: Any) -> None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
            raise InputError("It points to other files, which MATLAB's own never do.")
        sizes.append(item.nbytes if isinstance(item, h5py.Dataset) else 0)

    with h5py.File(path, "r") as file:
        file.visititems_links(check)
    check_bytes(sum(sizes), " when unpacked")


def _gather(variables: Variables, name: str, value: Any, depth: int) -> None:
    """Add a value to the variables as a table, a matrix or a vector, if it is any of these."""
    stem = name.rpartition(".")[2]
    if isinstance(value, pd.DataFrame):
        variables.tables[name] = partial(_from_table, value)
    elif isinstance(value, pd.Categorical):
        variables.vectors[name] = len(value), partial(pd.DataFrame, {stem: value})
    elif hasattr(value, "toarray"):
        variables.matrices[name] = value.shape[0], lambda: _from_matrix(stem, _dense(value))
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.dtype.names:
        _gather_struct(variables, name, value, depth)
    elif value.size == max(value.shape, default=1):
        cells = _cells(value.ravel())
        if value.size > 1 and cells is not None:
            variables.vectors[name] = value.size, partial(pd.DataFrame, {stem: cells})
    elif value.ndim == 2 and (value.dtype != object or _cells(value.ravel()) is not None):
        variables.matrices[name] = len(value), partial(_from_matrix, stem, value)


def _gather_struct(variables: Variables, name: str, value: np.ndarray, depth: int) -> None:
    keys = value.dtype.names or ()
    if value.size > 1:
        columns = {key: _cells(value[key].ravel()) for key in keys}
        columns = {key: cells for key, cells in columns.items() if cells is not None}
        if columns:
            variables.tables[name] = partial(pd.DataFrame, columns)
        return
    fields = {key: value[key].item() for key in keys}
    names = next((fields[key] for key in ("colnames", "colheaders") if key in fields), None)
    if names is not None and np.ndim(fields.get("data", 0)) == 2:
        # The form of FSDA's older data sets, and of importdata.
        variables.tables[name] = partial(_from_matrix, name, fields["data"], names, fields.get("rownames"))
    elif depth < _DEEPEST_STRUCT:
        for key, item in fields.items():
            _gather(variables, f"{name}.{key}", item, depth + 1)


def _cells(values: np.ndarray) -> Any:
    """The values as a column, or None if some cell holds more than one."""
    if values.dtype.kind in "iu" and values.itemsize < 8:
        return values.astype(np.int64)
    if values.dtype.kind not in "OUT":
        return values.astype(values.dtype.newbyteorder("="))
    cells = [np.ravel(cell) if isinstance(cell, np.ndarray) else [cell] for cell in values]
    if any(len(cell) > 1 or (len(cell) and not np.isscalar(cell[0])) for cell in cells):
        return None
    return pd.Series([_content(cell) for cell in cells]).array


def _content(cell: Any) -> Any:
    """The one value of a cell, or None if it is empty or blank."""
    if not len(cell):
        return None
    if isinstance(cell[0], str):
        return str(cell[0]).strip() or None
    return cell[0]


def _dense(sparse: Any) -> np.ndarray:
    check_extent(*sparse.shape)
    sparse.tocsc().check_format()
    return sparse.toarray()


def _from_matrix(stem: str, values: np.ndarray, names: Any = None, labels: Any = None) -> pd.DataFrame:
    """A matrix as a table. A cell array may have the names of its columns in its first row."""
    if values.dtype == object and names is None:
        first, second = ([isinstance(cell, str) for cell in _cells(row)] for row in values[:2])
        if all(first) and not all(second):
            names = values[0]
            values = values[1:]
    names = None if names is None else [str(name) for name in _cells(np.ravel(names))]
    table = pd.DataFrame(
        {name: _cells(column) for name, column in matrix_columns(stem, values, names).items()}
    )
    return table.set_axis(pd.Index(_cells(np.ravel(labels)))) if np.size(labels) == len(table) > 1 else table


def _from_table(table: pd.DataFrame) -> pd.DataFrame:
    check_extent(*table.shape)
    for name, values in table.items():
        cells = _cells(values.to_numpy()) if values.dtype == object else None
        if cells is not None:
            table[name] = cells
    if table.index.tolist() == [str(j + 1) for j in range(len(table))]:
        return table.reset_index(drop=True)
    return table
