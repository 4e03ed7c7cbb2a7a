"""The reader for each format with typed columns."""

from pathlib import Path
from typing import IO

import pandas as pd

from fstensor.data.readers.choice import Choice
from fstensor.data.readers.typed.arrow import read_feather, read_parquet
from fstensor.data.readers.typed.matlab import read_matlab
from fstensor.data.readers.typed.r import read_r
from fstensor.data.readers.typed.readstat import read_statistical
from fstensor.errors import FstensorWarning, InputError

PROGRAMS = {
    "parquet": "Parquet",
    "feather": "Feather",
    "arrow stream": "Arrow",
    "sav": "SPSS",
    "por": "SPSS portable",
    "dta": "Stata",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
    "r": "R",
    "r text": "R",
    "matlab": "MATLAB",
    "matlab 4": "MATLAB",
}


def read_typed(
    stream: IO[bytes], kind: str, choice: Choice, encoding: str | None, path: Path | None
) -> pd.DataFrame:
    """The table, with its own row labels or else numbered from 0."""
    try:
        if kind == "parquet":
            table = read_parquet(stream)
        elif kind in ("feather", "arrow stream"):
            table = read_feather(stream)
        elif PROGRAMS[kind] == "R":
            table = read_r(stream, kind == "r text", choice, encoding)
        elif PROGRAMS[kind] == "MATLAB":
            table = read_matlab(stream, kind == "matlab 4", choice)
        else:
            table = read_statistical(stream, kind, choice, encoding, path)
    except (InputError, FstensorWarning):
        raise
    except Exception as error:
        # These libraries raise all kinds of errors on a file that is not as they expect.
        raise damaged(kind, f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")) from error
    return table.rename(columns=lambda name: str(name).strip())


def damaged(kind: str, reason: str) -> InputError:
    return InputError(
        f"It is a damaged or truncated {PROGRAMS[kind]} file, or holds what cannot be read ({reason})."
    )
