"""Labels and titles as text that every backend shows literally, whatever the user's names hold."""

import re
from typing import Any

import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.hypotheses import label

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_INSIDE_TEX_DELIMITER = re.compile(r"(?<=\$)(?=\$)|(?<=\\)(?=[\[(])")


def plain(value: Any) -> str:
    """A label on one line. Control characters are shown, since SVG cannot hold them."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        value = value.date()
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(value))


def short(text: str, most: int = 24) -> str:
    """Cut in the middle, since long names often differ only at one end."""
    if len(text) <= most:
        return text
    tail = (most - 1) // 2
    return f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


def without_tex(text: str) -> str:
    """Bokeh typesets $$…$$, \\[…\\] and \\(…\\) in titles and on axes. A zero-width space stops it."""
    return _INSIDE_TEX_DELIMITER.sub("\u200b", text)


def power_text(power: Array) -> str:
    """Such as "−0.5" or "(1, 0, −1)"."""
    shown = label(power.round(3) + 0.0 if abs(power).max() > 0.01 else power).replace("-", "−")
    return shown if len(power) == 1 else f"({shown.replace(',', ', ')})"


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def joined(*parts: str) -> str:
    """The parts of a title that are not empty, with commas between."""
    return ", ".join(filter(None, parts))
