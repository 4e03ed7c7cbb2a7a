"""What was typed, as Python values."""

import ast
import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter

import fstensor as fs
from fstensor.answer.wording import shown
from fstensor.dataset.replicates import BULK
from fstensor.transforms.power import EXTENDED

Output = Annotated[Path | None, Parameter(name=["--output", "-o"])]
Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
Table = Annotated[Path, Parameter(allow_leading_hyphen=True)]


@dataclass(frozen=True)
class Command:
    """A call of `fstensor run`, as it was typed. Left empty, it gives just the flags that change."""

    data: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)  # a list stands for a flag that is repeated

    def following(self, arguments: Mapping[str, Any]) -> str:
        """The command line with these keywords of `fs.search` laid over it."""
        flags = dict(self.flags)
        for name, value in arguments.items():
            if name in ("formula", "model", "lam", "family", "covariance", "step"):
                flags[name] = ",".join(map(_typed, value)) if isinstance(value, tuple) else value
            else:
                others = [
                    pair for pair in flags.get("option") or () if pair.partition("=")[0].strip() != name
                ]
                flags["option"] = [*others, f"{name}={value}"]
        words = [] if self.data is None else ["fstensor", "run", str(self.data)]
        for name, given in flags.items():
            for value in given if isinstance(given, list) else [] if given is None else [given]:
                text = _typed(value)
                words += [f"--{name}={text}"] if text.startswith("-") else [f"--{name}", text]
        return shlex.join(words)


def _typed(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return (
        f"{value:g}"
        if float(f"{value:g}") == value
        else shown([value])
        if 3 * value % 1 == 0
        else repr(value)
    )


def powers(text: str | None, family: str = "") -> Any:
    """Numbers, which may be fractions, or names of links, separated by commas; vectors by semicolons.

    Under the extended family, two numbers with a comma are the powers of the two signs, as in their label.
    """
    if text is None:
        return None
    names = text.replace(" ", "").split(",")
    if any(set(names) <= set(model.named_lam) for model in fs.list_models().values()):
        return names
    try:
        fractions = [[value.partition("/") for value in part.split(",")] for part in text.split(";")]
        vectors = [[float(top) / float(bottom or 1) for top, _, bottom in part] for part in fractions]
    except (ValueError, ZeroDivisionError):
        raise fs.InputError(
            f"--lam takes numbers such as -1,0,0.5, or links such as logit,probit, not {text!r}."
        ) from None
    hypotheses: list[Any] = [vector if len(vector) > 1 else vector[0] for vector in vectors]
    if family == EXTENDED:
        hypotheses = [fs.Sides(*each) if np.size(each) == 2 else each for each in hypotheses]
    return hypotheses if len(hypotheses) > 1 else hypotheses[0]


def fit_at(text: str | None, replicates: int) -> int | str | None:
    """A step, or the word for the bulk."""
    if text is None:
        return None
    if not replicates:
        raise fs.InputError("--fit-at says which fit is simulated. Give --replicates too.")
    if text != BULK and not text.isdecimal():
        raise fs.InputError(f"--fit-at takes a step of the search or {BULK}, not {text!r}.")
    return text if text == BULK else int(text)


def formulas(bare: str | None, flagged: Sequence[str] | None) -> str | list[str] | None:
    """One formula, or one for each response."""
    if bare is not None and "~" not in bare:
        raise fs.InputError(
            f'{bare!r} is not a formula. Give one table, and in quotes a formula: "y ~ a + b".'
        )
    equations = []
    for text in [*([] if bare is None else [bare]), *(flagged or ())]:
        parts = [part.strip() for part in text.split(";")]
        equations += parts if all("~" in part for part in parts) else [text]
    if len(equations) > 1:
        return equations
    return equations[0] if equations else None


def model_options(pairs: Sequence[str] | None, taken: Sequence[str]) -> dict[str, Any]:
    """From key=value. `taken` are the arguments that have flags of their own."""
    options: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals or not key.isidentifier():
            raise fs.InputError(
                f"--option takes a name and a value, as in --option seasonal=12, not {pair!r}."
            )
        if key in taken:
            raise fs.InputError(f"{key} has a flag of its own: use --{key} in place of --option.")
        if key in options:
            raise fs.InputError(f"--option gives {key} twice.")
        options[key] = _value(text)
    return options


def _value(text: str) -> Any:
    """JSON or a Python literal; a=1,b=2 as a mapping; a,b as a list; and else the text itself."""
    for parse in (json.loads, ast.literal_eval):
        try:
            value = parse(text)
            return list(value) if isinstance(value, tuple) else value
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    parts = [part.strip() for part in text.split(",")]
    if re.search(r"[~(`]", text):
        return text
    if all(re.fullmatch(r"[\w.]+\s*[=:].+", part) for part in parts):
        return {
            key: _value(value) for key, value in (re.split(r"\s*[=:]\s*", part, maxsplit=1) for part in parts)
        }
    return list(map(_value, parts)) if len(parts) > 1 else text


def check_targets(source: Path | None, *targets: Path | None, plot: Path | None = None) -> None:
    """Before any work, so that a long run does not end on a typing slip or overwrite its own input."""
    if plot:
        from fstensor.plot.common.files import image_format

        image_format(plot)
    taken = [source] if source else []
    for target in filter(None, [*targets, plot]):
        if target.is_dir() or not target.parent.is_dir():
            raise fs.InputError(f"Cannot write {target}: it is a folder, or its folder does not exist.")
        if any(target.resolve() == other.resolve() for other in taken):
            raise fs.InputError(f"{target} is named twice, and writing it would destroy the other file.")
        taken.append(target)
