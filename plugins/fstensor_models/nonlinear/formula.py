"""A formula's syntax tree to a tape. The tree is read against lists of operators and functions, never run."""

import ast
import difflib
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import fstensor as fs
from fstensor.toolkit import listed, parse_arithmetic
from fstensor_models.nonlinear.tape import LONGEST

_SIDES = re.compile(r"((?:`[^`]*`|[^`~])+)~(.*\S)\s*", re.S)
_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
# The functions that a tape holds as they are; and with them, the number of arguments of every function.
_ELEMENTARY = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "atan", "tanh", "abs", "pnorm")
_ARGUMENTS = dict.fromkeys([*_ELEMENTARY, "log2", "log10", "sinh", "cosh", "plogis", "I"], 1)
_ARGUMENTS |= {"pmin": 2, "pmax": 2, "ifelse": 3}
_SYNONYMS = {"arctan": "atan", "minimum": "pmin", "maximum": "pmax", "where": "ifelse", "expit": "plogis"}


class Parsed(NamedTuple):
    left: str
    tape: list[list[Any]]
    inputs: list[str]  # columns in backticks, and comparisons of a column with a level


def parse(formula: Any, parameters: Sequence[str], pi_is_column: bool = False) -> Parsed:
    """Every name on the right that is neither a parameter nor a function is taken for a column."""
    sides = _SIDES.fullmatch(formula) if isinstance(formula, str) else None
    if sides is None or not sides[1].strip():
        raise fs.InputError(
            "A nonlinear model needs a table and one formula, such as 'y ~ b1*(1 - exp(-b2*time))'"
            + ("." if formula is None else f", not {formula!r}.")
        )
    writer = _TapeWriter(parameters, pi_is_column)
    try:
        writer.write(parse_arithmetic(sides[2], _function_called))
    except RecursionError:
        raise fs.InputError("The formula is nested too deep.") from None
    used = {entry[1] for entry in writer.tape if entry[0] == "parameter"}
    if unused := [repr(name) for j, name in enumerate(parameters) if j not in used]:
        raise fs.InputError(f"params names {listed(unused)}, which the formula's right side does not use.")
    return Parsed(sides[1].strip(), writer.tape, writer.inputs)


def _function_called(word: str) -> str:
    """The listed name of the function that the formula calls by this word."""
    name = word.removeprefix("np.")
    name = _SYNONYMS.get(name, name)
    if name not in _ARGUMENTS:
        close = difflib.get_close_matches(name, list(_ARGUMENTS), n=1)
        raise fs.InputError(
            f"{word[:60]!r} is not a function that a nonlinear formula can use."
            + (f" Did you mean {close[0]!r}?" if close else " For a product, write *.")
            + f" The functions are {listed(sorted(_ARGUMENTS), 40)}."
        )
    return name


class _TapeWriter:
    """Each method appends its result last to the tape, and returns that position."""

    def __init__(self, parameters: Sequence[str], pi_is_column: bool) -> None:
        self.parameters = list(parameters)
        self.pi_is_column = pi_is_column
        self.tape: list[list[Any]] = []
        self.inputs: list[str] = []

    def put(self, *entry: Any) -> int:
        if len(self.tape) == LONGEST:
            raise fs.InputError(f"The formula is too long: it has over {LONGEST:,} names and operations.")
        self.tape.append(list(entry))
        return len(self.tape) - 1

    def write(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(value):
                return self.put("number", value)
            case ast.Name(word):
                return self.name(word)
            case ast.UnaryOp(ast.USub(), operand):
                return self.put("negate", self.write(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.write(operand)
            case ast.BinOp():
                return self.arithmetic(node)
            case ast.Compare(left, [operator], [right]):
                return self.comparison(operator, self.write(left), self.write(right))
            case ast.Call(ast.Name(word), arguments):
                return self.call(word, [self.write(argument) for argument in arguments])
        raise fs.InputError(
            "Comparisons in a formula cannot be chained. For a < x < b, write (a < x)*(x < b)."
        )

    def arithmetic(self, node: ast.expr) -> int:
        """A long sum is a tree that leans far to the left, so that side is followed without recursion."""
        operations = []
        while isinstance(node, ast.BinOp):
            operations.append(node)
            node = node.left
        result = self.write(node)
        for operation in reversed(operations):
            result = self.put(_OPERATORS[type(operation.op)], result, self.write(operation.right))
        return result

    def comparison(self, operator: ast.cmpop, left: int, right: int) -> int:
        """A tape has only "less": ≥, ≤ and = are 1 minus <, > and ≠."""
        if isinstance(operator, ast.Lt | ast.GtE):
            strict = self.put("less", left, right)
        elif isinstance(operator, ast.Gt | ast.LtE):
            strict = self.put("less", right, left)
        else:
            strict = self.put("add", self.put("less", left, right), self.put("less", right, left))
        if isinstance(operator, ast.Lt | ast.Gt | ast.NotEq):
            return strict
        return self.put("subtract", self.put("number", 1.0), strict)

    def name(self, word: str) -> int:
        bare = word.strip("`")
        if bare in self.parameters:
            return self.put("parameter", self.parameters.index(bare))
        if word == "np.pi" or (word == "pi" and not self.pi_is_column):
            return self.put("number", math.pi)
        is_level = word.endswith(("'", '"'))
        column = f"I({word})" if is_level else f"`{bare}`"
        if column not in self.inputs:
            self.inputs.append(column)
        return self.put("input", self.inputs.index(column))

    def call(self, word: str, arguments: list[int]) -> int:
        name = _function_called(word)
        count = _ARGUMENTS[name]
        if len(arguments) != count:
            noun = "argument" if count == 1 else "arguments"
            raise fs.InputError(f"{word} takes {count} {noun}, not {len(arguments)}.")
        return self.put(name, *arguments) if name in _ELEMENTARY else self.composed(name, *arguments)

    def composed(self, name: str, a: int, b: int = 0, c: int = 0) -> int:
        """The functions that are written with others."""
        put = self.put
        if name in ("log2", "log10"):
            return put("divide", put("log", a), put("number", math.log(int(name[3:]))))
        if name in ("sinh", "cosh"):
            grow, join = ("expm1", "subtract") if name == "sinh" else ("exp", "add")
            return put("multiply", put("number", 0.5), put(join, put(grow, a), put(grow, put("negate", a))))
        if name == "plogis":
            one = put("number", 1.0)
            return put("divide", one, put("add", one, put("exp", put("negate", a))))
        if name in ("pmin", "pmax"):
            return self.composed("ifelse", put("less", a, b) if name == "pmin" else put("less", b, a), a, b)
        if name == "ifelse":
            test = put("less", put("number", 0.0), put("abs", a))
            otherwise = put("subtract", put("number", 1.0), test)
            return put("add", put("chain", test, b), put("chain", otherwise, c))
        return a
