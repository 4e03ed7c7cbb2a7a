"""Finding a column by a name that a person typed."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from fstensor.errors import InputError, listed


def folded(name: str) -> str:
    """The name without its case and spacing. An underscore counts as a space."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _dotless(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()) or [name]


def quoted(names: Iterable[object], most: int = 10) -> str:
    """Names in quotes, for a sentence."""
    return listed((repr(str(name)[:60]) for name in names), most)


def match_name(wanted: object, names: Sequence[str], noun: str = "column") -> str:
    """The name that is `wanted`, or else the only one that differs from it just in case or spacing."""
    text = str(wanted)
    matches = [name for name in names if name == text]
    if len(matches) > 1:
        raise InputError(f"{len(matches)} {noun}s are called {text!r}. Rename all but one.")
    key = folded(text)
    matches = matches or [name for name in names if folded(name) == key]
    # R writes a dot for each character that its names cannot hold.
    matches = matches or [name for name in names if "." in text + name and _dotless(name) == _dotless(text)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{text!r} could mean the {noun}s {quoted(matches)}. Spell it exactly.")
    by_key = {folded(name): name for name in names}
    nearest = difflib.get_close_matches(key, by_key, n=1, cutoff=0.5)
    hint = f" Did you mean {by_key[nearest[0]]!r}?" if nearest else ""
    raise InputError(f"There is no {noun} {text!r}.{hint} The {noun}s are {quoted(names, 20)}.")
