"""Printing for a terminal: flags in place of Python's arguments, and nothing that the terminal would obey."""

import codecs
import contextlib
import io
import os
import re
import shlex
import sys
from pathlib import Path
from typing import TextIO

from fstensor.dataset.arguments import option_names
from fstensor.errors import InputError, listed
from fstensor.plugin.models import list_models

_FLAGS = (
    "formula|lam|family|groups|covariance|id|missing|carry|start|step|seed|model|weights|force|rule"
    "|sheet|table|encoding|sep|decimal|thousands|header|text"
)
# Arguments of the search that, like a model's options, have no flag of their own.
_OPTIONS = ("n_subsets",)
_VALUE = r"""("[^"]*"|'[^']*'|\{[^}]*\}|\[[^\]]*\]|[\w-]+(?:\.\d+)?)?"""
_SPELLED_OUT = {
    "λ": "lambda", "χ": "chi", "θ": "theta", "σ": "sigma", "μ": "mu", "η": "eta", "ν": "nu", "−": "-",
    "–": "-", "—": "-", "√": "sqrt ", "∞": "inf", "²": "^2", "³": "^3", "×": "x", "·": "*",
    "≥": ">=", "≤": "<=", "…": "...",
}  # fmt: skip


def prepare_streams() -> None:
    """Write UTF-8 to a pipe or a file. On a console that lacks a character, spell it out."""
    codecs.register_error("fstensor", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fstensor")
        if "PYTHONIOENCODING" not in os.environ:
            use_utf8(stream)


def use_utf8(stream: TextIO) -> None:
    """Switch a pipe or a file to UTF-8. On Windows it starts in a code page that lacks most letters."""
    if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
        stream.reconfigure(encoding="utf-8", errors="fstensor")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLED_OUT.get(letter) or ascii(letter)[1:-1] for letter in lacking), error.end


def with_flags(message: str) -> str:
    """A message written for Python, such as `family="yeo-johnson"`, as it is typed here."""

    def flag(match: re.Match[str]) -> str:
        name = match[1]
        value = match[2] or ""
        value = value[1:-1] if value[:1] in ("'", '"') else value
        if name not in _FLAGS.split("|"):
            option = f"--option {shlex.quote(f'{name}={value}')}"
            return option if value else f"{option}…"
        value = "0" if (name, value) == ("header", "False") else value
        return f"--{name} {shlex.quote(value)}" if value else f"--{name}"

    message = re.sub(r"Call ds\.fs\.simulate\((\d+)\) first", r"Run it with --replicates \1", message)
    message = message.replace("ds.fs.clusters()", "--clusters")
    message = re.sub(r"lam=fs\.Sides\(([^,]+), ([^)]+)\)", r"--lam=\1,\2", message)
    if not re.search(r"\w=", message):  # listing the options imports every model
        return message
    options: list[str] = []
    with contextlib.suppress(InputError):  # the message may be that two plugins clash
        options = [name for kind in list_models().values() for name in option_names(kind) or ()]
    names = "|".join([_FLAGS, *_OPTIONS, *options])
    return re.sub(rf"(?<![\w'`=-])(?<!--option )({names})=(?!=){_VALUE}(?: \(--[^)]*\))?", flag, message)


def say(line: str, to_stderr: bool = False) -> None:
    """Control characters in a user's labels are shown, not obeyed."""
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], line)
    stream = sys.stderr if to_stderr else sys.stdout
    try:
        "".join(set(shown) - _SPELLED_OUT.keys()).encode(stream.encoding or "utf-8")
    except UnicodeEncodeError:
        use_utf8(stream)
    print(shown, file=stream, flush=True)


def complain(kind: str, message: object) -> None:
    say(f"{kind}: {with_flags(str(message))}", to_stderr=True)


def announce(*paths: Path | None) -> None:
    if written := list(filter(None, paths)):
        say(f"Wrote {listed(written)}.", to_stderr=True)
