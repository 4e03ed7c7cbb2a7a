"""The functions that a formula can call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.formula import bases, factors
from fstensor.data.formula.bases import Memory

_UFUNCS = "log2 log10 log1p exp exp2 expm1 sqrt sin cos tan sinh cosh tanh sign floor trunc"
_R_UFUNCS = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh", "atanh": "arctanh"}
_R_UFUNCS |= {"ceiling": "ceil", "pmin": "minimum", "pmax": "maximum", "abs": "absolute"}

# Summaries of a column, as methods of it or from NumPy. New rows get the value of the searched rows.
SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any) -> np.ndarray:
    """The numbers that a factor's levels spell, or else their places from 1."""
    if not isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        return np.asarray(x, dtype=np.float64)
    spelled = np.asarray(pd.to_numeric(x.cat.categories, errors="coerce"), dtype=np.float64)
    numbers = np.arange(1.0, len(spelled) + 1) if np.isnan(spelled).any() else spelled
    return np.append(numbers, np.nan)[x.cat.codes]


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(x, max(-300, min(digits, 300)))


ROW_BY_ROW: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{name: getattr(np, ufunc) for name, ufunc in _R_UFUNCS.items()},
    "I": lambda x: x,
    "log": _log,
    "exp10": lambda x: np.power(10.0, x),
    "round": _round,
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "as_numeric": _as_numeric,
}
NUMPY_ROW_BY_ROW: dict[str, Callable[..., Any]] = {
    "where": ROW_BY_ROW["ifelse"],
    "round": lambda a, decimals=0: _round(a, decimals),
    "clip": lambda a, a_min, a_max: np.clip(a, a_min, a_max),
}
FACTORS: dict[str, Callable[..., Any]] = {
    "C": factors.categorical,
    "factor": factors.factor,
    "as_factor": factors.factor,
    "relevel": factors.relevel,
    **factors.BARE_CONTRASTS,
}


def learners(memory: Memory) -> dict[str, Callable[..., Any]]:
    return {
        "center": partial(bases.center, memory),
        "scale": partial(bases.scale, memory),
        "standardize": partial(bases.standardize, memory),
        "poly": partial(bases.poly, memory),
        "bs": partial(bases.b_spline, memory),
        "ns": partial(bases.natural_spline, memory),
        "cr": partial(bases.cubic_spline, memory),
        "cs": partial(bases.cubic_spline, memory),
        "cc": partial(bases.cubic_spline, memory, cyclic=True),
        "mean": lambda x: memory.keep(lambda: np.mean(x)),
        "median": lambda x: memory.keep(lambda: np.median(x)),
        "sd": lambda x: memory.keep(lambda: np.std(x, ddof=1)),
    }


def namespace(memory: Memory) -> dict[str, Any]:
    """What a formula sees when it is run as Python."""
    from formulaic.transforms import TRANSFORMS

    others = {"contr": factors.CONTR, "hashed": factors.hashed, "c": lambda *items: list(items)}
    return {**TRANSFORMS, **ROW_BY_ROW, **FACTORS, **learners(memory), **others}
