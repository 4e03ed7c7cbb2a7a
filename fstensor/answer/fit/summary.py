"""A fitted model's table of coefficients, with what a reader must know about it."""

import html
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class FitSummary:
    heading: tuple[str, ...]
    table: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([*self.heading, "", self._shown().to_string(), "", *self.notes])

    def _repr_html_(self) -> str:
        heading, notes = ("<br>".join(map(html.escape, lines)) for lines in (self.heading, self.notes))
        page = f"<p>{heading}</p>{self._shown().to_html()}<p><small>{notes}</small></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'

    def _shown(self) -> pd.DataFrame:
        return as_text(self.table, tests=self.table.columns[2:4])


def as_text(table: pd.DataFrame, tests: Any = ()) -> pd.DataFrame:
    """Three decimals in the columns of `tests`. Elsewhere four, and never under three digits."""

    def shown(value: float, is_test: bool) -> str:
        if math.isnan(value):
            return "-"
        if is_test:
            return f"{value:.3f}" if abs(value) < 1e6 else f"{value:.2e}"
        return f"{value:.4f}" if 0.01 <= abs(value) < 1e6 or value == 0 else f"{value:#.3g}"

    columns = {name: [shown(value, name in tests) for value in table[name]] for name in table}
    return pd.DataFrame(columns, table.index).rename_axis([None] * table.index.nlevels)
