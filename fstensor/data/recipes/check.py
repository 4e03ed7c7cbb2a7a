"""Whether a recipe, which may come from anywhere, has the shape and the sizes of one that we write."""

import json
import math
from typing import Any

from fstensor import limits
from fstensor.data.formula.text import positions_in
from fstensor.data.recipes.write import VERSION
from fstensor.errors import InputError

_KINDS = ("number", "date", "factor", "outcome", "given")
_MOST_ROLES = 20


def checked(recipe: Any) -> dict[str, Any]:
    """The recipe as a dict, from itself or its JSON. One that says why there is none raises that."""
    try:
        recipe = json.loads(recipe) if isinstance(recipe, str | bytes) else recipe
        if recipe["version"] > VERSION:
            raise InputError("The stored design was written by a later release. Upgrade fstensor.")
        _check(recipe)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise damaged(f"{type(error).__name__}: {str(error)[:200]}") from error
    return recipe


def damaged(reason: str) -> InputError:
    return InputError(f"The stored design is damaged ({reason}). Search again from the table.")


def _check(recipe: dict[str, Any]) -> None:
    columns, parts = recipe["columns"], recipe["parts"]
    for key, column in columns.items():
        _require(
            key == str(int(key)) and isinstance(column["name"], str) and column["kind"] in _KINDS, "column"
        )
        if column["kind"] in ("factor", "outcome"):
            levels = column["levels"]
            _require(_all(levels, str | int | float) and len(set(levels)) == len(levels) > 0, "levels")
    _require(isinstance(parts, list) and len(parts) <= 4 * limits.TERMS, "number of parts")
    for part in parts:
        _require(all(str(at) in columns for at in positions_in(part["code"])), "expression")
        _require(isinstance(part.get("learned", []), list), "state")
        _require(isinstance(part.get("unlisted", ""), str), "expression")
        levels = part.get("levels", [])
        _require(_all(levels, str) and len(set(levels)) == len(levels) <= limits.FACTOR_LEVELS, "levels")
        for weights in part.get("contrasts", []):
            _require(len(weights) == len(levels) and all(map(math.isfinite, weights)), "contrast")
    roles = [*recipe["sides"].values(), *recipe["designs"].values()]
    _require(len(roles) <= _MOST_ROLES, "number of roles")
    if groups := recipe["groups"]:
        _require(isinstance(groups["column"], str) and _all(groups["levels"], str), "groups")
        _require(len(set(groups["levels"])) == len(recipe["X"]["names"]) <= limits.FACTOR_LEVELS, "groups")
    for matrix in [recipe["y"], *roles, *([] if groups else [recipe["X"]])]:
        _check_matrix(matrix, parts)
    _require(
        _all(recipe["positional"], int) and all(str(at) in columns for at in recipe["positional"]), "array"
    )


def _check_matrix(matrix: dict[str, Any], parts: list[dict[str, Any]]) -> None:
    names, products, aliased = matrix["names"], list(matrix["products"]), matrix.get("aliased", [])
    _require(_all(names, str) and len(names) == len(products) <= limits.TERMS, "number of terms")
    _require(len(aliased) <= limits.TERMS, "number of terms")
    for column in aliased:
        _require(isinstance(column["name"], str) and len(column["equals"]) <= len(names), "aliased term")
        _require(all(math.isfinite(weight) for weight, _ in column["equals"]), "aliased term")
        products += [column["product"], *(product for _, product in column["equals"])]
    for product in products:
        _require(isinstance(product, list) and len({number for number, _ in product}) == len(product), "term")
        for number, j in product:
            _require(type(number) is type(j) is int and 0 <= number < len(parts) and j >= 0, "term")
            width = len(parts[number].get("levels", [])) + len(parts[number].get("contrasts", []))
            _require(j < (width or limits.TERMS), "term")


def _all(items: Any, kind: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, kind) for item in items)


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise damaged(f"a wrong {what}" if what[-1] != "s" or what.startswith("number") else f"wrong {what}")
