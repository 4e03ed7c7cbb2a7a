"""The files of SPSS, Stata and SAS, through pyreadstat."""

import io
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from fstensor import limits
from fstensor.data.common.messages import warn
from fstensor.data.readers.containers import TableChoice
from fstensor.data.readers.display_formats import as_displayed
from fstensor.data.readers.encoding import piece_decoder
from fstensor.data.readers.grid import check_extent
from fstensor.data.readers.variables import warn_of_lost_times, with_labels
from fstensor.errors import InputError

# Each byte is one character in this encoding, so text read in it can be decoded again.
_BYTES = "iso-8859-1"
# The length of a record in a SAS transport file.
_CARD = 80
# The kinds of numbers that pyreadstat may leave as objects.
_NUMERIC = ("integer", "floating", "mixed-integer-float", "empty")

Labels = dict[str, dict[Any, str]]


def read_statistical(
    stream: IO[bytes], kind: str, choice: TableChoice, encoding: str | None, path: Path | None
) -> pd.DataFrame:
    """The file's table. Declared missing codes are missing, and value labels are levels.

    `path` is where the file lies, if it is not packed or piped. SAS keeps value labels beside it.
    """
    import pyreadstat

    if kind == "xport":
        stream = _xport_member(stream.read(), choice)
    sas_path = path if kind == "sas7bdat" else None
    # Stata has UTF-8 from its format 118 on.
    states_encoding = kind in ("sav", "sas7bdat") or re.search(rb"<release>1(1[89]|2)", stream.read(40))
    if kind == "por" or (states_encoding and encoding is None):
        try:
            table, labels, stated = _load(kind, stream, {}, sas_path)
            if stated or kind in ("dta", "por"):
                return with_labels(_without_blanks(table), labels)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if kind == "por" or not _is_encoding_error(error):
                raise
    table, labels, _ = _load(kind, stream, {"encoding": _BYTES}, sas_path)
    table, labels = _decoded(table, labels, encoding)
    return with_labels(_without_blanks(table), labels)


def _is_encoding_error(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or bool(re.search("encod|byte seq|character set", str(error)))


def _load(kind: str, stream: IO[bytes], options: dict, path: Path | None) -> tuple[pd.DataFrame, Labels, str]:
    """The table, its value labels, and the encoding that the file states."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    stream.seek(0)
    _, meta = reader(stream, metadataonly=True, **options)
    rows = meta.number_rows or 0
    check_extent(rows, max(meta.number_columns, 1))
    stream.seek(0)
    # pyreadstat knows few of the formats of dates, and takes every duration for a time of day.
    table, meta = reader(stream, disable_datetime_conversion=True, **options)
    check_extent(*table.shape)
    if len(table) < rows:
        raise InputError(f"It is cut short: it has {len(table):,} of its {rows:,} rows.")
    labels = dict(meta.variable_value_labels)
    if path is not None:
        labels |= _catalog_labels(path, meta, options)
    return _with_times(table, kind, meta.original_variable_types, labels), labels, meta.file_encoding


def _with_times(
    table: pd.DataFrame, kind: str, displays: dict[str, str | None], labels: Labels
) -> pd.DataFrame:
    """The table with dates and durations where the columns' display formats call for them."""
    for name, values in table.items():
        display = displays.get(name) or ""
        if values.dtype == object and pd.api.types.infer_dtype(values) in _NUMERIC:
            table[name] = values = pd.to_numeric(values)
        if values.dtype.kind not in "iuf":
            continue
        times = as_displayed(values.to_numpy(float), kind, display)
        if times is not None:
            warn_of_lost_times(name, values, times)
            if values.isin(labels.get(name, ())).any():
                warn(f"Some times in {name!r} have a label. If it means missing, declare it so in the file.")
            table[name] = times
        elif re.match("%-?tb", display):
            warn(f"Column {name!r} counts the days of a business calendar, and was read as numbers.")
    return table


def _catalog_labels(path: Path, meta: Any, options: dict) -> Labels:
    """SAS keeps value labels in a file of their own, beside the data."""
    import pyreadstat

    for catalog in path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"):
        if catalog.is_file() and catalog.stat().st_size <= limits.FILE_BYTES:
            formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
            return {name: formats[form] for name, form in meta.variable_to_label.items() if form in formats}
    return {}


def _xport_member(content: bytes, choice: TableChoice) -> IO[bytes]:
    """The chosen table of a SAS transport file. Read whole, later tables would become rows of the first."""
    if len(content) % _CARD:
        raise InputError(f"It is cut short: a SAS transport file is made of records of {_CARD} bytes.")
    headers = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)", content)
    # Where each member starts, and the length of its name, which stands two records further on.
    starts = {
        match.start(): 8 if match[1] == b"ER" else 32 for match in headers if match.start() % _CARD == 0
    }

    edges = [*starts, len(content)]
    members = {
        content[start + 2 * _CARD + 8 :][:length].decode(_BYTES).strip(): slice(start, stop)
        for (start, length), stop in zip(starts.items(), edges[1:], strict=True)
    }
    return io.BytesIO(content[: edges[0]] + content[members[choice.among(list(members))]])


def _decoded(table: pd.DataFrame, labels: Labels, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    """Text that was read byte for byte, in its real encoding."""
    texts = [name for name, values in table.items() if pd.api.types.infer_dtype(values) == "string"]
    pieces = {*table.columns, *(value for name in texts for value in table[name].dropna().unique())}
    pieces |= {piece for known in labels.values() for pair in known.items() for piece in pair}
    raw = {piece: piece.encode(_BYTES) for piece in pieces if isinstance(piece, str) and not piece.isascii()}
    decode = piece_decoder(raw.values(), encoding)
    decoded = {piece: decode(content) for piece, content in raw.items()}

    def read(piece: Any) -> Any:
        return decoded.get(piece, piece)

    if decoded:
        for name in texts:
            table[name] = table[name].map(read, na_action="ignore")
    labels = {read(name): {read(k): read(v) for k, v in known.items()} for name, known in labels.items()}
    return table.rename(columns=read), labels


def _without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    """Blank text is missing, since these programs have no other missing text."""
    for name, values in table.items():
        if pd.api.types.infer_dtype(values) == "string":
            table[name] = values.mask(values.str.strip() == "")
    return table
