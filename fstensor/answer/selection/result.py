"""The choice of terms as the user gets it: a formula, a table of its rivals, and sentences."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.findings import findings
from fstensor.answer.fit.contents import power_of
from fstensor.answer.selection.candidates import Terms, candidates
from fstensor.answer.selection.choice import Choice, choose
from fstensor.answer.selection.submodels import OF_EACH_SIZE, Submodels
from fstensor.answer.wording import as_lam, lam_named, units_named
from fstensor.dataset.schema import State
from fstensor.errors import listed

# Within this much BIC the evidence is "not worth more than a bare mention" (Kass and Raftery, 1995).
_AS_GOOD = 2.0
_MOST_RIVALS = 4
_MOST_NAMED = 40


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The terms that the bulk of the data needs. It prints as a few plain sentences.

    Attributes:
        formula: The chosen model, for `fs.search` with the other arguments as they were.
        terms: The names of its terms, without the intercept. A factor or an interaction is one term.
        outliers: The labels of the units that were left out of the comparison, in the order of the table.
        table: The best models of each `size`, which counts coefficients: their `terms`, their `bic` and `cp`
            on the bulk, and `bic_all` and `cp_all` on all units.
        lam: The λ at which they were compared.

    Example:
        >>> table = fs.load_example("stackloss")
        >>> fs.search(table, "stack_loss ~ .", lam=1).fs.select().terms
        ('air_flow', 'water_temp')
    """

    formula: str
    terms: tuple[str, ...]
    outliers: list[Any]
    table: pd.DataFrame
    lam: Any
    _sentences: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(self._sentences)

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self._sentences)
        table = self.table.to_html(float_format="{:.1f}".format, index=False, escape=True)
        return f"<div>{sentences}<details><summary>Best models</summary>{table}</details></div>"


@progress_bar("Choosing terms")
@np.errstate(all="ignore")
def choice_of_terms(conclusion: Conclusion, force: Any, lam: Any) -> Choice:
    """At this λ, or else at the one that is recommended with all the terms."""
    state = conclusion.state
    state.require("The choice of terms", "added_t")
    offered = candidates(state, force)
    power = conclusion.power if lam is None else power_of(state, lam)
    return choose(Submodels(conclusion.rule, power, offered))


@np.errstate(all="ignore")
def selection(conclusion: Conclusion, force: Any = (), lam: Any = None) -> Selection:
    state = conclusion.state
    choice = choice_of_terms(conclusion, force, lam)
    offered = choice.submodels.candidates
    return Selection(
        formula=offered.formula(choice.bulk.best),
        terms=offered.names(choice.bulk.best),
        outliers=state.units[~choice.bulk.member].tolist(),
        table=_table(choice),
        lam=as_lam(state, choice.submodels.power),
        _sentences=(*_on_the_model(state, choice), *_on_the_units(state, choice), *_cautions(choice)),
    )


def listed_models(choice: Choice) -> list[Terms]:
    """The best models of each size on the bulk, and the one that all units would choose."""
    by_size: dict[int, list[Terms]] = {}
    for terms in choice.bulk.bic:
        by_size.setdefault(choice.submodels.size(terms), []).append(terms)
    models = [terms for best_first in by_size.values() for terms in best_first[:OF_EACH_SIZE]]
    return list(dict.fromkeys([*models, choice.ordinary.best]))


def _table(choice: Choice) -> pd.DataFrame:
    submodels = choice.submodels
    rows = [
        {
            "size": submodels.size(terms),
            "terms": " + ".join(submodels.candidates.names(terms)) or "1",
            "bic": submodels.bic(terms, choice.bulk.member),
            "cp": submodels.cp(terms, choice.bulk.member),
            "bic_all": submodels.bic(terms, choice.ordinary.member),
            "cp_all": submodels.cp(terms, choice.ordinary.member),
        }
        for terms in listed_models(choice)
    ]
    return pd.DataFrame(rows).sort_values(["size", "bic"], ignore_index=True)


def change_from_chosen(choice: Choice, terms: Terms) -> str:
    """Such as "+ a − b"."""
    names = choice.submodels.candidates.names
    added = [f"+ {name}" for name in names(terms - choice.bulk.best)]
    dropped = [f"− {name}" for name in names(choice.bulk.best - terms)]
    return " ".join([*added, *dropped])


def _on_the_model(state: State, choice: Choice) -> Iterator[str]:
    offered = choice.submodels.candidates
    chosen = choice.bulk.best
    yield f"With {lam_named(state, choice.submodels.power)}, BIC chooses {offered.formula(chosen)}."
    dropped = listed(offered.names(offered.everything - chosen), _MOST_NAMED)
    yield f"It drops {dropped}." if dropped else "It drops no term."
    if offered.forced:
        yield f"It had to keep {listed(offered.names(offered.forced), _MOST_NAMED)}."
    least = choice.bulk.bic[chosen]
    rivals = [terms for terms, bic in choice.bulk.bic.items() if terms != chosen and bic < least + _AS_GOOD]
    if rivals:
        changes = "; ".join(change_from_chosen(choice, terms) for terms in rivals[:_MOST_RIVALS])
        more = "; and others" if len(rivals) > _MOST_RIVALS else ""
        yield f"These changes do almost as well, within {_AS_GOOD:g} of its BIC: {changes}{more}."


def _on_the_units(state: State, choice: Choice) -> Iterator[str]:
    names = choice.submodels.candidates.names
    chosen = choice.bulk.best

    def named(rows: Array) -> str:
        return units_named(state.units[rows])

    left_out = np.flatnonzero(~choice.bulk.member)
    if left_out.size:
        yield f"The models were compared on {state.n - len(left_out):,} units, without {named(left_out)}."
    else:
        yield f"There are no outliers, so the models were compared on all {state.n:,} units."
    if (decisive := choice.decisive()).size:
        they = "it is remote and decides" if len(decisive) == 1 else "they are remote and decide"
        yield f"The test for outliers alone would keep {named(decisive)}, but {they} the choice."
    if left_out.size and choice.ordinary.best == chosen:
        yield "All units together give the same choice."
    elif left_out.size:
        yield f"With all units, BIC would choose {choice.submodels.candidates.formula(choice.ordinary.best)}."
    for terms, words in (
        (chosen - choice.ordinary.best, "The need for {} is hidden by {}."),
        (choice.ordinary.best - chosen, "The seeming need for {} comes from {}."),
    ):
        by_units: dict[str, list[int]] = {}
        for term in sorted(terms):
            by_units.setdefault(named(choice.behind(term)), []).append(term)
        yield from (words.format(listed(names(alike)), units) for units, alike in by_units.items())
    for term in sorted(chosen - choice.submodels.candidates.forced):
        if (rows := choice.resting(term)).size:
            (name,) = names([term])
            yield f"The need for {name} rests on {named(rows)}, which without it would be outlying."


def _cautions(choice: Choice) -> Iterator[str]:
    submodels = choice.submodels
    if not choice.bulk.is_exhaustive:
        yield "The models were too many to rule out all others. No single step from this one improves on it."
    whole = submodels.outliers(submodels.candidates.everything)
    words = [finding.word for finding in findings(whole, advise=False)]
    if departures := [word for word in ("heavy tails", "unequal variance") if word in words]:
        yield f"BIC does not allow for the {listed(departures)} that the data show."
    yield (
        "After selection, p-values from these same data are too small, and confidence intervals too narrow."
    )
