"""A model as plain data, which JSON can hold.

columns     by position: name, kind ("number", "date", "factor", "outcome" or "given") and levels
parts       expressions in the columns, with what each learned, its levels and its contrasts
y, X        matrices: the names of their columns, and each as a product of (part, column of the part)
sides, designs     more matrices, by role
groups      the column and the levels that X indicates, in place of products
positional  the columns that a bare array of new rows holds
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from fstensor.data.columns import Column, level_name
from fstensor.data.formula.design import Design
from fstensor.data.formula.parts import Part, Parts, Product

VERSION = 1


def write_recipe(
    parts: Parts,
    y: Design,
    X: Design,
    *,
    sides: Mapping[str, Design] | None = None,
    designs: Mapping[str, Design] | None = None,
    outcomes: Mapping[int, list[str]] | None = None,
    given: Collection[int] = (),
    groups: tuple[str, list[str]] | None = None,
    array_columns: Sequence[int] = (),
) -> dict[str, Any]:
    columns = {at: _column(column) for at, column in parts.columns.items()}
    for at, levels in (outcomes or {}).items():
        columns[at] |= {"kind": "outcome", "levels": levels}
    for at in given:
        columns[at] = {"name": columns[at]["name"], "kind": "given"}
    return {
        "version": VERSION,
        "columns": {str(at): column for at, column in columns.items()},
        "parts": [_part(part) for part in parts.found.values()],
        "y": _matrix(y),
        "X": _matrix(X),
        "sides": {role: _matrix(side) for role, side in (sides or {}).items()},
        "designs": {role: _matrix(design) for role, design in (designs or {}).items()},
        "groups": groups and {"column": groups[0], "levels": groups[1]},
        "positional": list(array_columns),
    }


def _column(column: Column) -> dict[str, Any]:
    if not column.is_factor:
        return {"name": column.name, "kind": "date" if column.is_date else "number"}
    # Whole numbers keep their type, since an expression may compare with them.
    levels = [
        level if isinstance(level, int | float) and abs(level) < 2**63 else level_name(level)
        for level in column.values.categories.tolist()
    ]
    return {"name": column.name, "kind": "factor", "levels": levels, "ordered": bool(column.values.ordered)}


def _part(part: Part) -> dict[str, Any]:
    fields = {name: getattr(part, name) for name in ("code", "levels", "contrasts", "learned", "unlisted")}
    return {name: value for name, value in fields.items() if value}


def _matrix(design: Design) -> dict[str, Any]:
    matrix: dict[str, Any] = {"names": list(design.names), "products": list(map(_pairs, design.products))}
    if design.aliased:
        matrix["aliased"] = [
            {
                "name": column.name,
                "product": _pairs(column.product),
                "equals": [[weight, _pairs(product)] for weight, product in column.equals],
            }
            for column in design.aliased
        ]
    return matrix


def _pairs(product: Product) -> list[list[int]]:
    return [list(pair) for pair in product]
