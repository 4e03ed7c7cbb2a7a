"""Exact linear relations among columns, found whatever their location, scale and outliers.

The columns are centred and scaled robustly, and each row is shrunk so that no outlier dominates. A column is
then dependent if its diagonal element in the QR factorisation is no more than rounding error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from fstensor.data.common.messages import quoted
from fstensor.errors import InputError

_TOLERANCE = 1e-9
_ROUNDING = 4 * np.finfo(np.float64).eps
_SAMPLE_ROWS = 4_000


@dataclass(frozen=True)
class Relation:
    """Column number `column` is a linear combination of the earlier columns `others`.

    Attributes:
        needs_constant: Whether the combination also has a constant.
        constant: The columns that make up that constant, such as the intercept.
    """

    column: int
    others: list[int]
    needs_constant: bool
    constant: list[int] = field(default_factory=list)


def spans_constant(columns: list[np.ndarray]) -> bool:
    """Whether some linear combination of the columns is a constant other than 0."""
    return any(relation.needs_constant for relation in _affine_relations(columns, 2))


def aliased_columns(X: np.ndarray, tolerance: float = _TOLERANCE) -> list[Relation]:
    """The relation of each column of X that the ones before it determine, to this relative tolerance."""
    return list(_dependencies(list(X.T), X.shape[1], tolerance))


def check_rank(X: np.ndarray, y: np.ndarray, terms: Sequence[str], responses: Sequence[str]) -> None:
    """Refuse a constant response, and any column of X or y that the others determine."""
    for name, values in zip(responses, y.T, strict=True):
        if values.min() == values.max():
            raise InputError(
                f"The response {name!r} is constant: every value is {values[0]:g}. Leave it out."
            )
    # One relation may only make up a constant, so the second is the last that can be needed.
    for relation in _dependencies([*X.T, *y.T], 2):
        raise InputError(_describe(relation, terms, responses))


def _dependencies(columns: list[np.ndarray], most: int, tolerance: float = _TOLERANCE) -> Iterator[Relation]:
    """The linear relations among the columns themselves, with no constant from outside."""
    constant: list[int] = []
    for relation in _affine_relations(columns, most, tolerance):
        if relation.needs_constant and not constant:
            # The first such relation shows only how the columns make up a constant.
            constant = [*relation.others, relation.column]
        else:
            yield replace(relation, constant=constant if relation.needs_constant else [])


def _describe(relation: Relation, terms: Sequence[str], responses: Sequence[str]) -> str:
    others = sorted({*relation.others, *relation.constant})
    names = [*terms, *responses]
    name = names[relation.column]
    partners = quoted(names[j] for j in others)
    if relation.column < len(terms):
        if not others:
            return f"The term {name!r} is zero in every row, so the terms are collinear. Leave it out."
        if not relation.others:
            return f"The term {name!r} is constant, so it is collinear with {partners}. Leave it out."
        return f"The terms are collinear: {name!r} is a linear combination of {partners}. Leave one out."
    if not relation.others:
        return f"The response {name!r} is constant but for rounding error. Leave it out."
    if others[-1] >= len(terms):
        return f"The responses are collinear: {name!r} is a linear combination of {partners}. Leave one out."
    return (
        f"The response {name!r} is determined exactly by {partners}. An exact fit leaves no residuals "
        "to search on. Leave out any term that was computed from the response."
    )


def _affine_relations(
    columns: list[np.ndarray], most: int, tolerance: float = _TOLERANCE
) -> Iterator[Relation]:
    """Each column that a constant and the independent columns before it determine, in order.

    All constant columns are given, and up to `most` of the others.
    """
    candidates = []
    varying = []
    for j, values in enumerate(columns):
        if values.min() == values.max():
            candidates.append(Relation(j, [], bool(values[0])))
        else:
            varying.append(j)
    stride = len(columns[0]) // max(_SAMPLE_ROWS, 4 * len(columns)) if columns else 0
    # Columns that are independent in some of the rows are independent in all.
    if stride < 2 or any(_relations_by_qr([columns[j][::stride] for j in varying], varying, tolerance)):
        relations = _relations_by_qr([columns[j] for j in varying], varying, tolerance)
        candidates += islice(relations, most)
    yield from sorted(candidates, key=lambda relation: relation.column)


def _relations_by_qr(columns: list[np.ndarray], positions: list[int], tolerance: float) -> Iterator[Relation]:
    """The relations among columns that vary. `positions` are the numbers by which to call them."""
    if not columns:
        return
    balanced, offset, rounding = _balance(columns)
    triangle = _qr_triangle(balanced.T)
    labels = [-1, *positions]
    j = 1
    while j < min(triangle.shape):
        residual = abs(triangle[j, j])
        # Most columns are far from dependent, and need no solve.
        if residual > max(1e-3, 100 * rounding.sum()):
            j += 1
            continue
        coef = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        error = tolerance + rounding[j] + np.abs(coef) @ rounding[:j]
        if residual > error:
            j += 1
            continue
        # The columns with a real share in the relation, and the constant that it has without centring.
        used = np.flatnonzero(np.abs(coef[1:]) > min(max(1e-7, 10 * error), 1e-2)) + 1
        constant = coef[0] + offset[j] - coef[used] @ offset[used]
        size = 1 + abs(offset[j]) + np.abs(coef[used]) @ np.abs(offset[used])
        needs_constant = abs(constant) > min(100 * error, 1e-2) * size
        yield Relation(labels.pop(j), [labels[i] for i in used], bool(needs_constant))
        offset = np.delete(offset, j)
        rounding = np.delete(rounding, j)
        triangle = _qr_triangle(np.delete(triangle, j, axis=1))


def _balance(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The k columns and a constant, rescaled for the QR factorisation in a way that keeps their relations.

    Returns:
        balanced: (k + 1, n). The constant, then each column less its median, as rows of length one.
            Each unit was first divided by its largest value, so that none dominates.
        offset: (k + 1,). The multiple of the first row that centring took from each row.
        rounding: (k + 1,). The rounding error of each row.
    """
    balanced = np.ones((len(columns) + 1, len(columns[0])))
    offset = np.zeros(len(balanced))
    largest = balanced[0].copy()
    for j, values in enumerate(columns, start=1):
        centre = _low_median(values)
        distance = np.abs(values - centre)
        # Values that are tied but for rounding error must not set the scale, if there are others.
        apart = distance > 2 * _ROUNDING * abs(centre)
        apart = apart if apart.any() else distance > 0
        scale = max(_low_median(distance[apart]), distance.max() * 1e-150) if apart.any() else 1.0
        balanced[j] = (values - centre) / scale
        offset[j] = centre / scale
        np.maximum(largest, distance / scale, out=largest)
    balanced /= largest
    lengths = np.sqrt(np.einsum("ij,ij->i", balanced, balanced))
    lengths[lengths == 0] = 1
    balanced /= lengths[:, None]
    offset *= lengths[0] / lengths
    return balanced, offset, _ROUNDING * (1 + np.abs(offset))


def _qr_triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _low_median(values: np.ndarray) -> float:
    half = (len(values) - 1) // 2
    return float(np.partition(values, half)[half])
