"""The terms of a search's formula as candidates, and which sets of them make a model."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fstensor.answer.fit.new_rows import DesignSpecification
from fstensor.data.formula import text
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed

# A model, as the positions of its terms among the candidates.
Terms = frozenset[int]


@dataclass(frozen=True)
class Candidate:
    name: str
    code: str  # as it can be typed, with any backticks
    columns: tuple[int, ...]  # of X
    needs: Terms  # itself, and the terms without which it may not enter


@dataclass(frozen=True)
class Candidates:
    terms: tuple[Candidate, ...]
    intercept: tuple[int, ...]  # its column of X, if there is one
    forced: Terms
    response: str  # the formula's left-hand side
    offsets: tuple[str, ...]

    @property
    def everything(self) -> Terms:
        return frozenset(range(len(self.terms)))

    def names(self, terms: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.terms[term].name for term in sorted(terms))

    def columns(self, terms: Terms) -> tuple[int, ...]:
        """The model's columns of X, with the intercept."""
        return tuple(sorted([*self.intercept, *(j for term in terms for j in self.terms[term].columns)]))

    def toggled(self, terms: Terms, term: int) -> Terms:
        """The model with this term and its margins, or if it has the term, without it and what needs it."""
        if term in terms:
            return frozenset(other for other in terms if term not in self.terms[other].needs)
        return terms | self.terms[term].needs

    def neighbours(self, terms: Terms) -> Iterator[Terms]:
        """The models that are one step away."""
        return (self.toggled(terms, term) for term in sorted(self.everything - self.forced))

    def formula(self, terms: Terms) -> str:
        codes = [self.terms[term].code for term in sorted(terms)] or ["1"]
        right = " + ".join([*codes, *self.offsets])
        return f"{self.response} ~ {right}" + ("" if self.intercept else " - 1")


def candidates(state: State, force: Any) -> Candidates:
    """Those of the Dataset's formula. `force` is the name of a term that must stay, or several."""
    specification = DesignSpecification.of(state)
    if specification.stored is None:
        raise InputError(specification.reason_absent)
    design = specification.stored
    column_names = {int(at): column["name"] for at, column in design["columns"].items()}
    names = [column_names.get(at, "") for at in range(max(column_names) + 1)]

    def code_of(product: list[list[int]]) -> str:
        return ":".join(design["parts"][part]["code"] for part, _ in product)

    # A term is a product of parts, and its columns are those that multiply just these.
    products = design["X"]["products"]
    columns: dict[frozenset[int], list[int]] = {}
    for j, product in enumerate(products):
        columns.setdefault(_parts_of(product), []).append(j)
    intercept = columns.pop(frozenset(), [])
    codes = [code_of(products[own[0]]) for own in columns.values()]
    terms = tuple(
        Candidate(text.readable(code, names), text.retyped(code, names), tuple(own), needs)
        for code, own, needs in zip(codes, columns.values(), _needs(list(columns), design), strict=True)
    )
    if state.ds.attrs["formula"]:
        response, offsets = _response_and_offsets(state.ds.attrs["formula"])
    else:
        response = text.retyped(" + ".join(map(code_of, design["y"]["products"])), names)
        offsets = ()
    unforced = Candidates(terms, tuple(intercept), frozenset(), response, offsets)

    # Without an intercept, the term that spans the constant stays: the others are coded against it.
    in_constant = state.problem.design.in_constant
    kept = [term for term in terms if in_constant[list(term.columns)].any()]
    kept += [_named(name, terms) for name in _as_names(force)]
    forced = frozenset().union(*(term.needs for term in kept))
    if not terms:
        raise InputError(
            f"There are no terms to choose from in {unforced.formula(forced)!r}. "
            "Search with all the candidates in the formula, as in 'y ~ a + b + c' or 'y ~ .'."
        )
    if forced == unforced.everything:
        raise InputError(
            f"There are no terms to choose from: {listed(unforced.names(forced))} must stay, "
            "being forced, or the margin of a forced term, or in place of the intercept."
        )
    return replace(unforced, forced=forced)


def _parts_of(product: list[list[int]]) -> frozenset[int]:
    return frozenset(part for part, _ in product)


def _needs(terms: list[frozenset[int]], design: dict[str, Any]) -> list[Terms]:
    """For each term, as a set of parts: its margins, and any other term on which its coding depends.

    With these in every model, a formula of fewer terms has exactly their columns of X.
    """
    factors = {number for number, part in enumerate(design["parts"]) if "levels" in part}
    needs = np.array([[other <= term for other in terms] for term in terms], dtype=np.bool_)
    for i, term in enumerate(terms):
        for k, earlier in enumerate(terms[:i]):
            # In x:f + x:g, the first stands in for the margin x that both lack.
            shared = term & earlier
            needs[i, k] |= bool(shared) and shared not in terms and term ^ earlier <= factors
    for aliased in design["X"].get("aliased", []):
        term = _parts_of(aliased["product"])
        determining = [_parts_of(product) for _, product in aliased["equals"]]
        if term in terms:
            needs[terms.index(term)] |= [other in determining for other in terms]
    for k in range(len(terms)):  # what a needed term needs (Warshall, 1962)
        needs |= needs[:, [k]] & needs[k]
    return [frozenset(np.flatnonzero(row).tolist()) for row in needs]


def _outline(formula: str) -> str:
    """The text with the insides of backticks and brackets blanked out."""
    return text.mask_brackets(re.sub(r"`[^`]*`", lambda name: "_" * len(name[0]), formula))


def _response_and_offsets(formula: str) -> tuple[str, tuple[str, ...]]:
    """As they were typed."""
    outline = _outline(formula)
    offsets = (formula[slice(*match.span())] for match in re.finditer(r"\boffset *\( *\)", outline))
    return formula[: outline.index("~")].strip(), tuple(dict.fromkeys(offsets))


def _as_names(force: Any) -> list[str]:
    if force is None or isinstance(force, str):
        return [force] if force else []
    names = list(force) if isinstance(force, Iterable) else [force]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'force= takes the names of terms, as in force=["a", "a:b"], not {force!r:.60}.')
    return names


def _named(name: str, terms: tuple[Candidate, ...]) -> Candidate:
    """Spaces, backticks, C() and the order within an interaction do not matter."""

    def parts(written: str) -> set[str]:
        plain = re.sub(r"[\s`]", "", written).replace("^", "**")
        return set(re.sub(r"\b(?:C|factor)\(([^(),]*)\)", r"\1", plain).split(":"))

    matches = [term for term in terms if term.name == name]
    matches = matches or [term for term in terms if parts(term.name) == parts(name)]
    if len(matches) != 1:
        known = listed((term.name for term in terms), 30) or "none"
        raise InputError(f"force= names {name!r}, which is not one term of the formula. They are: {known}.")
    return matches[0]
