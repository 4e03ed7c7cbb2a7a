"""A fitted model's table of coefficients, with what a reader must know about it."""

import html
from dataclasses import dataclass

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
        """In text, with statsmodels' decimals for the tests and five digits for the rest."""
        forms = {name: ".3f" if name in self.table.columns[2:4] else ".5g" for name in self.table}
        columns = {name: [format(value, form) for value in self.table[name]] for name, form in forms.items()}
        shown = pd.DataFrame(columns, self.table.index).replace("nan", "-")
        return shown.rename_axis([None] * shown.index.nlevels)
