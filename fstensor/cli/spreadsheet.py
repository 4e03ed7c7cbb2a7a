"""Tables as CSV that a spreadsheet opens without running any of the user's text."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from fstensor.cli.console import use_utf8
from fstensor.plot.common.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """To standard output if there is no path. A column of a response is named like fitted_P."""
    names = ["_".join(filter(None, name)) if isinstance(name, tuple) else name for name in table.columns]
    table = table.set_axis(names, axis=1).rename_axis("unit").reset_index().rename(columns=_as_text)
    for name in table.columns[[kind.kind == "O" for kind in table.dtypes]]:
        table[name] = table[name].map(_as_text)
    if path is None:
        use_utf8(sys.stdout)
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    text = table.to_csv(index=False, lineterminator="\n")
    with replacing(path) as draft:
        # Without a byte-order mark, Excel reads the file in the local code page.
        draft.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def _as_text(cell: Any) -> Any:
    """A leading apostrophe is how spreadsheets mark text."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
