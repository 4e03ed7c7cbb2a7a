"""Factors in a formula, and the contrasts that code them."""

from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.common.columns import level_name
from fstensor.data.common.messages import quoted


@dataclass(frozen=True)
class Contrast:
    """A contrast of formulaic's `contr`, by name."""

    kind: str
    args: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Factor:
    """What C() returns: the values, and how they are to be coded."""

    values: Any
    contrast: Any = None
    levels: Any = None
    spans_constant: bool = True


def _contrast(kind: str, /, *args: Any, **options: Any) -> Contrast:
    return Contrast(kind, args, options)


def _treatment(reference: Any = None) -> Contrast:
    return Contrast("treatment", () if reference is None else (reference,))


CONTR = SimpleNamespace(
    **{
        kind: partial(_contrast, kind)
        for kind in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
    }
)
BARE_CONTRASTS: dict[str, Any] = {
    "Treatment": _treatment,
    "Sum": CONTR.sum,
    "Helmert": CONTR.helmert,
    "Diff": CONTR.diff,
    "Poly": CONTR.poly,
}


def categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Factor:
    if isinstance(data, Factor):
        levels = data.levels if levels is None else levels
        data = data.values
    return Factor(data, contrasts() if callable(contrasts) else contrasts, levels, spans_intercept)


def factor(x: Any, levels: Any = None) -> Factor:
    return categorical(x, levels=levels)


def relevel(x: Any, ref: Any) -> Factor:
    return categorical(x, _treatment(ref))


def hashed(data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False) -> Factor:
    from formulaic.transforms import TRANSFORMS

    codes = np.asarray(TRANSFORMS["hashed"](data, levels))
    return categorical(codes, contrasts, levels=range(levels), spans_intercept=spans_intercept)


def with_levels(factor: Factor) -> pd.Categorical:
    """The values, with the levels that the formula lists if it lists any."""
    values = pd.Categorical(factor.values)
    if factor.levels is None:
        return values
    wanted = [level_name(level) for level in factor.levels]
    values = values.rename_categories([level_name(level) for level in values.categories.tolist()])
    outside = [level for level in values.categories if level not in wanted]
    if outside:
        raise ValueError(f"the data have {quoted(outside)}, outside the levels that it lists")
    return values.set_categories(wanted)


def coding(contrast: Any, levels: list[str], reduced: bool) -> tuple[np.ndarray, list[str]]:
    """The contrast matrix (level, column), and what each column adds to the factor's name, such as "[T.b]".

    A `reduced` coding has one column fewer, for a model that already spans the factor's margin.
    """
    if contrast is None and reduced:
        return np.eye(len(levels))[:, 1:], [f"[T.{level}]" for level in levels[1:]]
    if contrast is None:
        return np.eye(len(levels)), [f"[{level}]" for level in levels]

    from formulaic.transforms import ContrastsRegistry

    if not isinstance(contrast, Contrast):
        contrast = Contrast("custom", (contrast,))
    args = contrast.args
    options = contrast.options
    if contrast.kind in ("treatment", "SAS"):
        args = tuple(level_name(base) for base in (*args, *options.values()))
        options = {}
        if args and args[0] not in levels:
            raise ValueError(f"the baseline {args[0]!r} is not among the levels {quoted(levels)}")
    coder = getattr(ContrastsRegistry, contrast.kind)(*args, **options)
    matrix = coder.get_coding_matrix(levels, reduced_rank=reduced)
    form = coder.get_factor_format(levels, reduced_rank=reduced)
    return matrix.to_numpy(np.float64), [form.format(name="", field=label) for label in matrix.columns]
