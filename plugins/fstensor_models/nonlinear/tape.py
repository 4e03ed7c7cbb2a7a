"""A mean function as data, and its derivatives.

A tape is a list of entries [operation, operand, ...], whose operands are the positions of earlier entries.
["number", value], ["input", column] and ["parameter", j] are its leaves, and the last entry is the mean.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array
from fstensor_models.nonlinear.evaluate import BINARY, OPERATIONS, Program, run_all

LONGEST = 2000


def is_tape(tape: Any, inputs: int, parameters: int) -> bool:
    """The kernel indexes by a tape's numbers without checking them, so every tape must pass here."""
    if not isinstance(tape, list) or not 0 < len(tape) <= LONGEST:
        return False
    for position, entry in enumerate(tape):
        if not isinstance(entry, list) or len(entry) < 2 or entry[0] not in ("number", "input", *OPERATIONS):
            return False
        operation, *operands = entry
        if operation == "number":
            sound = type(operands[0]) is float and math.isfinite(operands[0])
        else:
            limit = {"input": inputs, "parameter": parameters}.get(operation, position)
            sound = all(type(operand) is int and 0 <= operand < limit for operand in operands)
        if not sound or len(operands) != (2 if operation in BINARY else 1):
            return False
    return True


class Curve:
    """The mean and its gradient, as one list of entries with no repeats."""

    def __init__(self, tape: list[list[Any]], parameters: int) -> None:
        self.entries: list[tuple[Any, ...]] = []
        self.varies: list[bool] = []  # with the parameters
        self._positions: dict[tuple[Any, ...], int] = {}
        new_position: list[int] = []
        for operation, *operands in tape:
            is_leaf = operation in ("number", "input", "parameter")
            new_position.append(
                self.put(operation, *(operands if is_leaf else [new_position[at] for at in operands]))
            )
        self.has_kinks = any(
            entry[0] in ("less", "abs") and varies
            for entry, varies in zip(self.entries, self.varies, strict=True)
        )
        slopes = self._differentiate(new_position[-1])
        leaves = [self.put("parameter", j) for j in range(parameters)]
        self.results = [*(slopes.get(leaf, self.put("number", 0.0)) for leaf in leaves), new_position[-1]]

    def put(self, operation: str, *operands: Any) -> int:
        """The position of this entry, simplified, which is added unless it is there already."""
        if operation == "chain":
            first, second = operands
            if self.entries[first] == ("number", 1.0):
                return second
            if self.entries[second] == ("number", 1.0):
                return first
        if operation == "negate" and self.entries[operands[0]][0] == "number":
            return self.put("number", -self.entries[operands[0]][1])
        if operation == "power" and self.entries[operands[1]] in _SMALL_POWERS:
            return _SMALL_POWERS[self.entries[operands[1]]](self.put, operands[0])
        entry = (operation, *operands)
        if entry not in self._positions:
            self._positions[entry] = len(self.entries)
            self.entries.append(entry)
            fixed = operation in ("number", "input")
            self.varies.append(
                not fixed and (operation == "parameter" or any(self.varies[at] for at in operands))
            )
        return self._positions[entry]

    def _differentiate(self, result: int) -> dict[int, int]:
        """For each entry, the position of the result's derivative in it: the chain rule, backwards."""
        slopes = {result: self.put("number", 1.0)}
        for position in range(result, -1, -1):
            operation, *operands = self.entries[position]
            if position not in slopes or not self.varies[position]:
                continue
            for operand, rule in zip(operands, _DERIVATIVES.get(operation, ()), strict=False):
                if self.varies[operand]:
                    partial = rule(self.put, operands[0], operands[-1], position)
                    part = self.put("chain", slopes[position], partial)
                    slopes[operand] = self.put("add", slopes[operand], part) if operand in slopes else part
        return slopes

    def program(self, inputs: Array) -> Program:
        """For units with these `inputs` (n, k). What does not vary with the parameters is computed here."""
        needed = set(self.results)
        for position in range(len(self.entries) - 1, -1, -1):
            if position in needed and self.varies[position] and self.entries[position][0] != "parameter":
                needed.update(self.entries[position][1:])
        fixed = [at for at, varies in enumerate(self.varies) if not varies]
        leaves = [at for at in fixed if self.entries[at][0] in ("number", "input")]
        given = np.empty((len(leaves), len(inputs)))
        for row, (kind, value) in zip(given, (self.entries[at] for at in leaves), strict=True):
            row[:] = value if kind == "number" else inputs[:, value]
        kept = [at for at in fixed if at in needed]
        table = run_all(self._assemble(given, leaves, sorted({*fixed} - {*leaves}), kept), np.empty(0))
        return self._assemble(table, kept, sorted(needed - {*kept}), self.results)

    def _assemble(self, table: Array, given: list[int], computed: list[int], results: list[int]) -> Program:
        """The program that computes the entries `computed` from those `given` as the rows of `table`."""
        register = {position: number for number, position in enumerate([*given, *computed])}
        code = np.empty((len(computed), 3), dtype=np.int64)
        for line, (operation, *operands) in zip(code, (self.entries[at] for at in computed), strict=True):
            places = operands if operation == "parameter" else [register[at] for at in operands]
            line[:] = OPERATIONS.index(operation), places[0], places[-1]
        return Program(code, table, np.array([register[at] for at in results], dtype=np.int64))


def curve_of(tape: Any, inputs: int, parameters: int) -> Curve:
    """The curve of a stored tape, which is checked first."""
    if not is_tape(tape, inputs, parameters):
        raise fs.InputError("The stored form of the nonlinear formula is damaged. Search again.")
    return Curve(tape, parameters)


_SMALL_POWERS: dict[tuple[Any, ...], Callable[..., int]] = {
    ("number", 1.0): lambda put, a: a,
    ("number", 2.0): lambda put, a: put("multiply", a, a),
    ("number", 3.0): lambda put, a: put("multiply", a, put("multiply", a, a)),
    ("number", -1.0): lambda put, a: put("divide", put("number", 1.0), a),
    ("number", 0.5): lambda put, a: put("sqrt", a),
}


def _plus_one(put: Callable[..., int], *_: int) -> int:
    return put("number", 1.0)


def _minus_one(put: Callable[..., int], *_: int) -> int:
    return put("number", -1.0)


def _reciprocal(put: Callable[..., int], below: int) -> int:
    return put("divide", _plus_one(put), below)


# For each operand, the derivative of f = operation(a, b). "less" is flat wherever it has one.
_DERIVATIVES: dict[str, tuple[Callable[..., int], ...]] = {
    "add": (_plus_one, _plus_one),
    "subtract": (_plus_one, _minus_one),
    "multiply": (lambda put, a, b, f: b, lambda put, a, b, f: a),
    "chain": (lambda put, a, b, f: b, lambda put, a, b, f: a),
    "divide": (
        lambda put, a, b, f: _reciprocal(put, b),
        lambda put, a, b, f: put("negate", put("chain", f, _reciprocal(put, b))),
    ),
    "power": (
        lambda put, a, b, f: put("chain", b, put("power", a, put("subtract", b, _plus_one(put)))),
        lambda put, a, b, f: put("chain", f, put("log", a)),
    ),
    "negate": (_minus_one,),
    "exp": (lambda put, a, b, f: f,),
    "expm1": (lambda put, a, b, f: put("exp", a),),
    "log": (lambda put, a, b, f: _reciprocal(put, a),),
    "log1p": (lambda put, a, b, f: _reciprocal(put, put("add", _plus_one(put), a)),),
    "sqrt": (lambda put, a, b, f: put("divide", put("number", 0.5), f),),
    "sin": (lambda put, a, b, f: put("cos", a),),
    "cos": (lambda put, a, b, f: put("negate", put("sin", a)),),
    "tan": (lambda put, a, b, f: put("add", _plus_one(put), put("multiply", f, f)),),
    "atan": (lambda put, a, b, f: _reciprocal(put, put("add", _plus_one(put), put("multiply", a, a))),),
    "tanh": (lambda put, a, b, f: put("subtract", _plus_one(put), put("multiply", f, f)),),
    "abs": (
        lambda put, a, b, f: put(
            "subtract", put("less", put("negate", a), a), put("less", a, put("negate", a))
        ),
    ),
    "pnorm": (
        lambda put, a, b, f: put(
            "divide",
            put("exp", put("multiply", put("number", -0.5), put("multiply", a, a))),
            put("number", math.sqrt(2 * math.pi)),
        ),
    ),
}
