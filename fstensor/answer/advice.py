"""Advice that can be typed: a formula that allows for a curve, or for a spread that varies.

Each remedy is tried on the working regression first, and becomes advice only if the finding is then gone.
"""

import itertools
import json
import keyword
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer.error_model import FITTED_VALUE, BulkFit, ErrorModel, Term, fit_bulk
from fstensor.answer.regression import Regressors
from fstensor.answer.settings import SETTINGS
from fstensor.answer.terms import curvature_terms, mean_tests, variance_candidates, variance_terms
from fstensor.dataset.schema import State
from fstensor.dataset.table import table
from fstensor.errors import listed

# Powers of a regressor (Box and Tidwell, 1962), as a formula writes them.
_POWERS = {-1.0: "I(1/{})", 0.0: "log({})", 0.5: "sqrt({})", 2.0: "I({}**2)"}
_SPLINE_SIZES = (4, 7, 10, 15)
_MOST_CHANGES = 8
_MOST_FACTORS = 12  # of the regressors whose products are tried


@dataclass(frozen=True)
class Advice:
    """Something to try.

    Attributes:
        text: What to try, in words.
        arguments: The keywords of `fs.search` that follow it, when laid over the original call.

    Example:
        >>> table = fs.load_example("iris")
        >>> advice, = fs.search(table, groups="species").fs.recommend().advice
        >>> advice.arguments
        {'covariance': 'separate'}
    """

    text: str
    arguments: dict[str, Any] = field(default_factory=dict)


class FormulaTerm(NamedTuple):
    """The term of the formula from which a column of X comes."""

    code: str  # as it can be typed
    variables: frozenset[str]  # the table's columns that it reads
    is_numeric: bool  # a main effect of numbers, which has this one column
    is_main: bool


def formula_terms(state: State) -> list[FormulaTerm] | None:
    """One for each column of X; None if there is no one formula to which terms can be added."""
    attrs = state.attrs
    if not attrs.get("formula") or "recipe" not in attrs or state.model.can("formulas"):
        return None
    if state.bound.regressors()[0] or state.group_labels:
        return None
    design = json.loads(attrs["recipe"])
    if len(design["X"]["products"]) != len(state.setup.terms):
        return None
    terms = []
    for name, product in zip(state.setup.terms, design["X"]["products"], strict=True):
        code = ":".join(design["parts"][part]["code"] for part, _ in product)
        variables = frozenset(design["columns"][at]["name"] for at in re.findall(r"_column(\d+)_", code))
        code = re.sub(r"_column(\d+)_", lambda at: quoted(design["columns"][at[1]]["name"]), code)
        is_main = len(product) == 1
        terms.append(FormulaTerm(code, variables, is_main and not name.endswith("]"), is_main))
    return terms


def quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


class _Change(NamedTuple):
    """Terms put into the formula, in place of some that it has."""

    added: str
    columns: Array  # (n, k)
    removed: tuple[int, ...] = ()  # positions in X


class CurveRemedy(NamedTuple):
    words: str
    formula: str
    removes_curve: bool  # or else only most of it


def for_curvature(state: State, fit: BulkFit, rows: Array) -> CurveRemedy | None:
    """The changes that remove the curve or, failing that, the first that were found to remove most of it.

    `fit` has the curvature terms, and `rows` are the positions of its units in the table.
    """
    terms = formula_terms(state)
    if terms is None:
        return None
    untried: dict[Any, Iterator[_Change]] = {}
    changes: dict[Any, _Change] = {}
    tried: list[tuple[list[_Change], float]] = []
    current = fit_bulk(fit.data, replace(fit.model, curvature=()), fit.bulk, fit)
    for _ in range(_MOST_CHANGES):
        curves = curvature_terms(current, SETTINGS.remedy_lenience)
        if not curves:
            break
        j = curves[0].regressor
        if j == FITTED_VALUE or not terms[j].is_main:
            key: Any = len(changes)
            change = _best_product(current, terms)
        else:
            key = terms[j].variables
            change = next(untried.setdefault(key, _remedies(state, current, terms, j, rows)), None)
        if change is None:
            break
        changes[key] = change
        current = _changed(fit, list(changes.values()))
        tried.append((list(changes.values()), current.log_likelihood))
    if not tried:
        return None
    removes_curve = not curvature_terms(current)
    chosen = list(changes.values()) if removes_curve else _first_to_remove_most(fit, tried)
    if not chosen:
        return None
    return CurveRemedy(_in_words(terms, chosen), _formula(state, terms, chosen), removes_curve)


def _first_to_remove_most(fit: BulkFit, tried: list[tuple[list[_Change], float]]) -> list[_Change]:
    """Most is over half of the log-likelihood that the curvature terms gain."""
    straight = _changed(fit, [])
    curved = fit_bulk(fit.data, replace(straight.model, curvature=fit.model.curvature), fit.bulk)
    halfway = (straight.log_likelihood + curved.log_likelihood) / 2
    return next((changes for changes, log_likelihood in tried if log_likelihood > halfway), [])


def for_variance(state: State, fit: BulkFit) -> tuple[str, tuple[Term, ...]] | None:
    """A formula for the logarithm of the variance, and its terms; None if none tried evens the spread."""
    terms = formula_terms(state)
    if terms is None:
        return None
    candidates = []
    codes = {}
    for j, (term, x) in enumerate(zip(terms, fit.data.regressors.values.T, strict=True)):
        forms = {term.code: x}
        if term.is_numeric and j in fit.data.regressors.continuous:
            forms[f"I({term.code}**2)"] = x**2
            if x.min() > 0:
                forms[f"log({term.code})"] = np.log(x)
        for form, (code, values) in enumerate(forms.items() if term.code else ()):
            candidates.append(Term(j, form, values / (np.abs(values).max() or 1.0)))
            codes[j, form] = code
    current = fit_bulk(fit.data, replace(fit.model, variance=()), fit.bulk)
    for _ in range(2):
        chosen = (*current.model.variance, *variance_terms(current, candidates, SETTINGS.remedy_lenience))
        current = fit_bulk(fit.data, replace(fit.model, variance=chosen), fit.bulk, current)
        if chosen and not variance_terms(current, variance_candidates(current), SETTINGS.remedy_lenience):
            typed = dict.fromkeys(codes[term.regressor, term.form] for term in chosen)
            return "~ " + " + ".join(typed), chosen
    return None


def for_another_model(state: State, name: str, **arguments: Any) -> Mapping[str, Any]:
    """The arguments for a model that has a link, with those of the search that it cannot take put back."""
    attrs = state.attrs
    if attrs.get("lam_given"):
        arguments["lam"] = None
    if attrs["family"] != "box-cox":
        arguments["family"] = "box-cox"
    return {"model": name, **arguments}


def _remedies(state: State, fit: BulkFit, terms: list[FormulaTerm], j: int, rows: Array) -> Iterator[_Change]:
    """For a curve in column j, the simplest first: a power of it, its square beside it, and then splines."""
    X = fit.data.regressors.values
    family = tuple(k for k, term in enumerate(terms) if term.is_main and term.variables == terms[j].variables)
    code = terms[j].code
    x = X[:, j]
    if len(family) == 1 and terms[j].is_numeric:
        square = _Change(f"I({code}**2)", ((x - x.mean()) ** 2)[:, None])
        in_products = any(not term.is_main and term.variables >= terms[j].variables for term in terms)
        # Only a linear model's own column can be taken out of the working regression.
        if x.min() > 0 and fit.data.offset is None and not in_products and "(" not in code:
            powers = [
                _Change(form.format(code), (x**power if power else np.log(x))[:, None], (j,))
                for power, form in _POWERS.items()
            ]
            best = max(powers, key=lambda change: _changed(fit, [change], plain=True).log_likelihood)
            # A curve can be plain against x and escape the same test against its power.
            changed = _changed(fit, [best])
            against_x = replace(changed, data=replace(changed.data, regressors=fit.data.regressors))
            left = [curvature_terms(each, SETTINGS.remedy_lenience) for each in (changed, against_x)]
            if all(term.regressor != j for term in itertools.chain(*left)):
                yield best
        yield square
    elif len(terms[j].variables) == 1:  # it has a curve already
        (name,) = terms[j].variables
        column = table(state.ds).get(name)
        if column is None or column.dtype.kind not in "fiu":
            return
        code = quoted(name)
        x = column.to_numpy(np.float64)[rows]
    else:
        return
    for size in _SPLINE_SIZES:
        enough_values = len(np.unique(x)) > 2 * size and len(x) >= SETTINGS.units_per_term * size / 2
        knots = np.quantile(x, np.linspace(0, 1, size - 1))
        if size > len(family) and enough_values and (np.diff(knots) > 0).all():
            scaled = (x - knots[0]) / np.ptp(x)
            knots = (knots[:-1] - knots[0]) / np.ptp(x)
            cubic = np.column_stack([scaled, scaled**2, np.maximum(scaled[:, None] - knots, 0) ** 3])
            yield _Change(f"bs({code}, df={size})", cubic, family)


def _best_product(fit: BulkFit, terms: list[FormulaTerm]) -> _Change | None:
    """The interaction of two main effects that the residuals ask for most."""
    X = fit.data.regressors.values
    main = [j for j, term in enumerate(terms) if term.is_main and term.code][:_MOST_FACTORS]
    # With a factor, the formula's product has a column for each level.
    pairs = [
        (j, k) for j, k in itertools.combinations(main, 2) if not terms[j].variables & terms[k].variables
    ]
    if not pairs:
        return None
    centred = X - X.mean(axis=0)
    statistic = mean_tests(fit, np.array([centred[:, j] * centred[:, k] for j, k in pairs])).statistics()
    if not statistic.max() > 0:
        return None
    first, second = (terms[j].code for j in pairs[int(np.argmax(statistic))])
    left, right = (centred[:, [term.code == code for term in terms]] for code in (first, second))
    return _Change(f"{first}:{second}", (left[:, :, None] * right[:, None]).reshape(len(X), -1))


def _changed(fit: BulkFit, changes: list[_Change], plain: bool = False) -> BulkFit:
    """The fit with these changes in place of its curvature terms."""
    data = fit.data
    values = data.regressors.values.copy()
    X = data.X
    if data.offset is None:
        removed = [j for change in changes for j in change.removed]
        X = np.delete(values, removed, axis=1) * data.root_weight[:, None]
    for change in changes:
        if len(change.removed) == change.columns.shape[1] == 1:
            values[:, change.removed] = change.columns
    X = np.column_stack([X, *(change.columns * data.root_weight[:, None] for change in changes)])
    same = np.array_equal(values, data.regressors.values)
    data = replace(data, X=X, regressors=data.regressors if same else Regressors(values))
    return fit_bulk(data, ErrorModel(heavy_tails=fit.model.heavy_tails and not plain), fit.bulk)


def _removed(terms: list[FormulaTerm], change: _Change) -> list[str]:
    return list(dict.fromkeys(terms[j].code for j in change.removed))


def _in_words(terms: list[FormulaTerm], changes: list[_Change]) -> str:
    phrases = [
        f"{change.added} in place of {' + '.join(_removed(terms, change))}"
        for change in changes
        if change.removed
    ]
    if added := [change.added for change in changes if not change.removed]:
        phrases.append(f"adding {' + '.join(added)}")
    return listed(phrases)


def _formula(state: State, terms: list[FormulaTerm], changes: list[_Change]) -> str:
    """A term that stands alone in the formula is replaced there, and any other is subtracted."""
    formula = str(state.attrs["formula"])
    for change in changes:
        removed = _removed(terms, change)
        is_simple = len(removed) == 1 and "-" not in formula and formula.count(removed[0]) == 1
        alone = re.search(rf"[~+] *({re.escape(removed[0])}) *(?:\+|$)", formula) if is_simple else None
        if alone and formula.count("(", 0, alone.start()) == formula.count(")", 0, alone.start()):
            formula = formula[: alone.start(1)] + change.added + formula[alone.end(1) :]
        else:
            formula += "".join(f" - {code}" for code in removed) + f" + {change.added}"
    return formula
