"""Text to cells: CSV, TSV and tables aligned with spaces."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import pandas as pd

from fstensor.data.common.columns import MISSING
from fstensor.data.readers.grid import Grid, Record, check_extent, collect, trimmed
from fstensor.errors import InputError

# Three separators stand for a rule: any run of spaces, a run of two or more, and no separator at all.
WHITESPACE = " "
WIDE_GAPS = "  "
_ONE_COLUMN = "\x1f"
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE, WIDE_GAPS)
_SEPARATOR_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "\\s+": WHITESPACE,
}
_NUMERAL = re.compile(r"[-+−]?[.,]?\d+(?:[.,]\d+|[ ']\d{3})*(?:[eE][-+]?\d+)?")
_QUOTED_MISSING = re.compile('"(?:' + "|".join(map(re.escape, sorted(MISSING - {""}))) + ')"')
_SAMPLE_LINES = 300
_HEAD_CHARACTERS = 2**17


def split_text(text: str, sep: str | None) -> Grid:
    """The cells of a text file. The separator is `sep`, that of Excel's first line "sep=;", or a guess."""
    if re.match(r'\s*(?:\{\s*"|\[\s*[\[{]|<[?!]|<html|<table)', text, re.IGNORECASE):
        raise InputError("It is JSON, XML or HTML, not a table. Save it as CSV, xlsx or Parquet.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text = text[declared.end() :]
        sep = sep or declared[1]
    separator = _guess_separator(text) if sep is None else _SEPARATOR_NAMES.get(sep, sep)
    if separator != WIDE_GAPS and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'sep must be one character, "tab" or "whitespace", not {sep!r}.')
    grid = _split(text, separator)
    if '"' not in text or not _QUOTED_MISSING.search(text) or _is_all_quoted(text, separator):
        return grid
    # The parsers do not say which cells were quoted, so those are changed and looked for.
    marked = _split(_QUOTED_MISSING.sub('"quoted"', text), separator).cells
    return replace(grid, quoted=(marked != grid.cells) if marked.shape == grid.cells.shape else None)


def _split(text: str, separator: str) -> Grid:
    return _split_in_bulk(text, separator) or Grid(*collect(_checked_records(text, separator)), separator)


def _is_all_quoted(text: str, separator: str) -> bool:
    """Whether the file quotes every cell, to judge by its last line."""
    last = text[-(2**16) :].rstrip().rpartition("\n")[2]
    return not re.sub(r'"[^"]*"', "", last).replace(separator, "").strip()


def _split_in_bulk(text: str, separator: str) -> Grid | None:
    """A long file by Arrow's faster parser, or None unless past its head every line is one full row."""
    cut = text.find("\n", _HEAD_CHARACTERS) + 1
    if not cut or separator not in "\t;|," or ' "' in text or text.count('"', 0, cut) % 2:
        return None

    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    cells, lengths = collect(_checked_records(text[:cut], separator))
    rest = text[cut:].rstrip("\n").encode()
    first = text.count("\n", 0, cut) + 1
    count = rest.count(b"\n") + 1
    width = cells.shape[1]
    check_extent(first + count, width)
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(rest),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowException:
        return None
    if not width or table.num_rows != count:
        return None
    index = pd.RangeIndex(first, first + count)
    body = pd.DataFrame(dict(enumerate(map(trimmed, table.columns))), index=index, copy=False)
    return Grid(pd.concat([cells, body]), pd.concat([lengths, pd.Series(width, index=index)]), separator)


def _lines(text: str) -> Iterator[str]:
    """The lines with their ends, a block at a time, so that a long file is not copied whole."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**16) + 1 or len(text)
        yield from re.findall(r"[^\n]*\n|[^\n]+", text[start:stop])
        start = stop


def _fields(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == WHITESPACE:
        lines = (line.strip().removeprefix("# ").replace("\t", " ") + "\n" for line in lines)
    elif separator == WIDE_GAPS:
        lines = (re.sub(r"\s{2,}", "\t", line.strip()) + "\n" for line in lines)
        separator = "\t"
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _checked_records(text: str, separator: str) -> Iterator[Record]:
    """Each record with the line it starts on."""
    reader = _fields(_lines(text), separator)
    line = 1
    try:
        for fields in reader:
            following = reader.line_num + 1  # type: ignore[attr-defined]
            if following > line + 1 and _swallows_rows(fields, separator, following - line - 1):
                raise csv.Error
            yield line, fields
            line = following
    except csv.Error as error:
        raise InputError(
            f"A quotation mark on line {line} is not closed, or a cell there is far too long."
        ) from error


def _swallows_rows(fields: list[str], separator: str, breaks: int) -> bool:
    """Whether quoted line breaks enclose what looks like rows of the table, and not a wrapped note."""
    if separator == _ONE_COLUMN:
        return breaks > 1
    enclosed = [field for field in fields if "\n" in field]
    has_numerals = any(
        _NUMERAL.fullmatch(piece.strip())
        for field in enclosed
        for piece in re.split(rf"[\n{re.escape(separator)}]", field)
    )
    separators_per_row = max(len(fields) - 1, 1)
    return has_numerals and sum(field.count(separator) for field in enclosed) >= breaks * separators_per_row


def _guess_separator(text: str) -> str:
    """The candidate that splits the first lines best, or _ONE_COLUMN."""
    sample = [line for line in islice(_lines(text[: 2**21]), _SAMPLE_LINES) if line.strip()]
    sample = [line for line in sample if not line.startswith("#")] or sample
    tried = {separator: _separator_merit(sample, separator) for separator in _CANDIDATES}
    merits = {separator: merit for separator, merit in tried.items() if merit}
    if not merits:
        return _ONE_COLUMN
    if "\t" in merits:
        # Spaces inside the cells of a sound TSV file do not separate.
        for aligned in {WHITESPACE, WIDE_GAPS} & merits.keys():
            if merits[aligned][:2] <= merits["\t"][:2]:
                del merits[aligned]
    best = max(merits, key=merits.__getitem__)
    has_header = merits[best][0]
    whole_numerals = sum(bool(_NUMERAL.fullmatch(line.strip())) for line in sample)
    starts_with_name = any(map(str.isalpha, sample[0])) and not _NUMERAL.fullmatch(sample[0].strip())
    if not has_header and 2 * whole_numerals > len(sample) and starts_with_name:
        return _ONE_COLUMN
    return best


def _separator_merit(sample: list[str], separator: str) -> tuple[bool, bool, float] | None:
    """How well a separator splits the lines, as a key for `max`, or None if it splits too few.

    The key is whether a header fits the rows, whether the rows are of one length, and minus the share of
    cells that still hold another separator.
    """
    try:
        rows = [[cell.strip() for cell in row] for row in _fields(iter(sample), separator)]
    except csv.Error:
        return None
    split = [row for row in rows if len(row) > 1]
    # Title lines may outnumber the rows of a short table, so its second half counts too.
    if not any(2 * sum(len(row) > 1 for row in part) > len(part) for part in (rows, rows[len(rows) // 2 :])):
        return None
    width, count = Counter(map(len, split)).most_common(1)[0]
    check_extent(1, width)
    is_aligned = separator in (WHITESPACE, WIDE_GAPS)
    headers = [
        row
        for row in split[:50]
        if max(width - 1, 2) <= len(row) <= (width if is_aligned else len(row))
        and not any(map(_NUMERAL.fullmatch, row))
        # Split at its spaces, any row of a file with another separator is all words.
        and not (is_aligned and re.search(r"[;|]|,\S|\S,.*,", " ".join(row)))
    ]
    is_even = count >= 0.8 * len(split) or count >= len(split) - 1
    # Tabs that only line columns up leave uneven rows. Other separators are meant.
    if separator == "\t":
        is_even = is_even and not any("" in row[:width] and any(row[width:]) for row in headers)
    others = re.escape("\t;|,".replace(separator, ""))
    unsplit = re.compile(rf"[{others}]|^[\d.]+ +[-\d.]+$")
    cells = [cell for row in split[-20:] for cell in row[:200]]
    share = sum(bool(unsplit.search(cell)) and not _NUMERAL.fullmatch(cell) for cell in cells) / len(cells)
    return bool(headers), is_even or not separator.isspace(), -share
