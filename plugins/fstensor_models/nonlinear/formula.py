"""A formula's text to a tape. The text is read against lists of operators and functions, and never run."""

import difflib
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import fstensor as fs
from fstensor.toolkit import listed
from fstensor_models.nonlinear.tape import LONGEST

_NAME = r"`[^`]+`|[^\W\d]\w*(?:\.\w+)*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<level>(?:{_NAME})\s*[=!]=\s*(?:'[^']*'|"[^"]*"))|(?P<name>{_NAME})"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<sign>\*\*|[<>=!]=|\S))"
)
_SUMS, _PRODUCTS = {"+": "add", "-": "subtract"}, {"*": "multiply", "/": "divide"}
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_UNARY = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "atan", "tanh", "abs", "pnorm")
_ARGUMENTS = dict.fromkeys([*_UNARY, "log2", "log10", "sinh", "cosh", "plogis", "I"], 1)
_ARGUMENTS |= {"pmin": 2, "pmax": 2, "ifelse": 3}
_SYNONYMS = {"arctan": "atan", "minimum": "pmin", "maximum": "pmax", "where": "ifelse", "expit": "plogis"}
_DEEPEST = 50


class Parsed(NamedTuple):
    left: str
    tape: list[list[Any]]
    inputs: list[str]  # columns in backticks, and comparisons of a column with a level


def parse(formula: Any, parameters: Sequence[str], pi_is_column: bool = False) -> Parsed:
    """Every name on the right that is neither a parameter nor a function is taken for a column."""
    sides = (
        re.fullmatch(r"((?:`[^`]*`|[^`~])+)~(.*\S)\s*", formula, re.S) if isinstance(formula, str) else None
    )
    if sides is None or not sides[1].strip():
        raise fs.InputError(
            "A nonlinear model needs a table and one formula, such as 'y ~ b1*(1 - exp(-b2*time))'"
            + ("." if formula is None else f", not {formula!r}.")
        )
    reader = _Reader(sides[2], parameters, pi_is_column)
    reader.comparison()
    if reader.tokens:
        reader.refuse("an operator")
    used = {entry[1] for entry in reader.tape if entry[0] == "parameter"}
    if unused := [repr(name) for j, name in enumerate(parameters) if j not in used]:
        raise fs.InputError(f"params names {listed(unused)}, which the formula's right side does not use.")
    return Parsed(sides[1].strip(), reader.tape, reader.inputs)


class _Reader:
    """Recursive descent. Each rule appends its result last to the tape, and returns that position."""

    def __init__(self, text: str, parameters: Sequence[str], pi_is_column: bool) -> None:
        self.tokens = [(str(one.lastgroup), one[0].strip()) for one in _TOKEN.finditer(text)][::-1]
        self.text, self.parameters, self.pi_is_column = text.strip(), list(parameters), pi_is_column
        self.tape: list[list[Any]] = []
        self.inputs: list[str] = []
        self.depth = 0

    def put(self, *entry: Any) -> int:
        if len(self.tape) == LONGEST:
            raise fs.InputError(f"The formula is too long: it has over {LONGEST:,} names and operations.")
        self.tape.append(list(entry))
        return len(self.tape) - 1

    def take(self, *signs: str) -> str:
        return self.tokens.pop()[1] if self.tokens and self.tokens[-1][1] in signs else ""

    def refuse(self, wanted: str) -> NoReturn:
        found = repr(self.tokens[-1][1][:40]) if self.tokens else "its end"
        raise fs.InputError(
            f"The expression {self.text[:200]!r} needs {wanted} where it has {found}. It may hold numbers, "
            "columns, parameters, + - * / ^ **, comparisons, round brackets and functions."
        )

    def comparison(self) -> int:
        left = self.sum()
        if not (sign := self.take(*_COMPARISONS)):
            return left
        right = self.sum()
        if sign in ("==", "!="):
            found = self.put("add", self.put("less", left, right), self.put("less", right, left))
        else:
            found = self.put("less", *((left, right) if sign in ("<", ">=") else (right, left)))
        return found if sign in ("<", ">", "!=") else self.put("subtract", self.put("number", 1.0), found)

    def sum(self) -> int:
        total = self.product()
        while sign := self.take(*_SUMS):
            total = self.put(_SUMS[sign], total, self.product())
        return total

    def product(self) -> int:
        total = self.power()
        while sign := self.take(*_PRODUCTS):
            total = self.put(_PRODUCTS[sign], total, self.power())
        return total

    def power(self) -> int:
        """As in R and Python, −a^b is −(a^b) and a^b^c is a^(b^c)."""
        self.depth += 1
        if self.depth > _DEEPEST:
            raise fs.InputError(f"The formula is nested more than {_DEEPEST} deep.")
        if sign := self.take(*_SUMS):
            found = self.put("negate", self.power()) if sign == "-" else self.power()
        else:
            found = self.atom()
            if self.take("^", "**"):
                found = self.put("power", found, self.power())
        self.depth -= 1
        return found

    def atom(self) -> int:
        if self.take("("):
            return self.closed(self.comparison())
        if not self.tokens or self.tokens[-1][0] == "sign":
            self.refuse("a number, a name or '('")
        kind, word = self.tokens.pop()
        if kind == "number":
            if math.isinf(float(word)):
                raise fs.InputError(f"The number {word[:40]} in the formula is too large.")
            return self.put("number", float(word))
        if kind == "name" and self.take("("):
            return self.call(word)
        if word.strip("`") in self.parameters:
            return self.put("parameter", self.parameters.index(word.strip("`")))
        if word == "np.pi" or (word == "pi" and not self.pi_is_column):
            return self.put("number", math.pi)
        column = f"I({word})" if kind == "level" else f"`{word.strip('`')}`"
        if column not in self.inputs:
            self.inputs.append(column)
        return self.put("input", self.inputs.index(column))

    def closed(self, found: int) -> int:
        if not self.take(")"):
            self.refuse("an operator or ')'")
        return found

    def call(self, word: str) -> int:
        name = word.removeprefix("np.")
        name = _SYNONYMS.get(name, name)
        if name not in _ARGUMENTS:
            close = difflib.get_close_matches(name, list(_ARGUMENTS), n=1)
            raise fs.InputError(
                f"{word[:60]!r} is not a function that a nonlinear formula can use."
                + (f" Did you mean {close[0]!r}?" if close else " For a product, write *.")
                + f" The functions are {listed(sorted(_ARGUMENTS), 40)}."
            )
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.closed(0)
        if len(arguments) != (count := _ARGUMENTS[name]):
            raise fs.InputError(f"{word} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        return self.put(name, *arguments) if name in _UNARY else self.composed(name, *arguments)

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
