"""Expressions as syntax trees, and their values, found without running them as code.

Linear formulas and nonlinear curves are both read into the trees of Python's `ast`. Here a tree is evaluated
on columns; the nonlinear model differentiates it instead.

Only listed operators and functions are known. None loops, makes more than a design's columns, or reaches
an attribute of its own choice, so an expression from an archive is safe.
"""

import ast
import itertools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.messages import quoted, warn
from fstensor.data.formula import factors, functions
from fstensor.data.formula.bases import Memory
from fstensor.data.formula.text import NO_RANDOM_EFFECTS
from fstensor.errors import InputError

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_METHODS = ("abs", "between", "clip", "isin")
_TYPES = {"int": int, "float": float, "bool": bool, "str": str}
_LONGEST_TEXT = 200

_NAME = r"`[^`]+`|[^\W\d]\w*(?:\.\w+)*"
_TOKEN = re.compile(
    rf"""(?P<name>(?:{_NAME})(?:\s*(?:[=!]=|[<>]=?)\s*(?:'[^']*'|"[^"]*"))?)"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<sign>\*\*|[<>=!]=|\S)"
)
_INFIX_SIGNS = ("+", "-", "*", "/", "^", "**", "<", ">", "<=", ">=", "==", "!=")
_DEEPEST = 50


class Unlisted(Exception):
    """The expression holds something, given as text, that is not on the list."""


def parse(code: str) -> ast.expr:
    """The syntax tree of an expression in Python's spelling."""
    return ast.parse(code.strip(), mode="eval").body


def parse_arithmetic(text: str, check_function: Callable[[str], object]) -> ast.expr:
    """The syntax tree of arithmetic in R's spelling or Python's, such as `a*exp(-b*Time.min)^2`.

    The tree holds only numbers (as floats), names, calls of names, + − * / ** and comparisons. A name keeps
    its spelling, with any dots or backticks. A comparison with text, `arm == 'a'`, counts as one name.
    `check_function` gets each name that is called, and raises `InputError` if it knows no such function.
    """
    tokens = list(_TOKEN.finditer(text))
    code = []
    for position, token in enumerate(tokens):
        if token["name"]:
            code.append(f"name{position}")
        elif token["number"]:
            if np.isinf(float(token[0])):
                raise InputError(f"The number {token[0][:40]} in the formula is too large.")
            code.append(repr(float(token[0])))
        else:
            code.append("**" if token[0] == "^" else token[0])
    for token, following in itertools.pairwise(tokens):
        if token["name"] and following[0] == "(":
            check_function(token[0])
    _check_order(text, tokens)
    try:
        tree = parse(" ".join(code))
    except (RecursionError, MemoryError):
        raise InputError("The formula is too long, or is nested too deep.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = tokens[int(node.id.removeprefix("name"))][0]
    return tree


def _check_order(text: str, tokens: list[re.Match[str]]) -> None:
    """Operands and operators must alternate. Python would accept more, and explain a mistake less well."""
    brackets: list[bool] = []  # for each that is open, whether it belongs to a call
    needs_operand = True
    follows_name = False
    misplaced = None
    for token in tokens:
        sign = token["sign"]
        if sign == "(" and (needs_operand or follows_name):
            brackets.append(follows_name)
            needs_operand = True
        elif needs_operand and sign in (None, "+", "-"):
            needs_operand = sign is not None
        elif not needs_operand and (sign in _INFIX_SIGNS or (sign == "," and brackets and brackets[-1])):
            needs_operand = True
        elif not needs_operand and sign == ")" and brackets:
            brackets.pop()
        else:
            misplaced = token[0]
            break
        follows_name = token["name"] is not None
        if len(brackets) > _DEEPEST:
            raise InputError(f"The formula is nested more than {_DEEPEST} deep.")
    if misplaced == "|":
        raise InputError(NO_RANDOM_EFFECTS)
    if needs_operand:
        wanted = "a number, a name or '('"
    elif brackets:
        wanted = "an operator or ')'"
    elif misplaced:
        wanted = "an operator"
    else:
        return
    raise InputError(
        f"The expression {text.strip()[:200]!r} needs {wanted} where it has "
        f"{repr(misplaced[:40]) if misplaced else 'its end'}. It may hold numbers, columns, parameters, "
        "+ - * / ^ **, comparisons, round brackets and functions."
    )


def interpret(code: str, columns: Mapping[str, pd.Series], memory: Memory) -> Any:
    """The value of the code, or `Unlisted`."""
    if len(code) > limits.EXPRESSION_CHARACTERS:
        raise Unlisted(f"more than {limits.EXPRESSION_CHARACTERS:,} characters")
    with np.errstate(all="ignore"):
        return _Interpreter(columns, memory).value(parse(code))


_may_run = ContextVar("may_run", default=True)


@contextmanager
def never_run() -> Iterator[None]:
    """For a search whose formula was read from a file."""
    token = _may_run.set(False)
    try:
        yield
    finally:
        _may_run.reset(token)


def run(code: str, columns: Mapping[str, pd.Series], memory: Memory) -> Any:
    """The value of the code as Python. Only for what the user typed in this process."""
    if not _may_run.get():
        raise InputError(
            "The stored formula uses more than the operators and functions that are kept as data, and stored "
            "text is never run as code. Search those rows yourself, with the formula typed in."
        )
    with np.errstate(all="ignore"):
        return eval(code, functions.namespace(memory) | dict(columns))


class _Interpreter:
    def __init__(self, columns: Mapping[str, pd.Series], memory: Memory) -> None:
        self.columns = columns
        self.memory = memory
        self.learners = functions.learners(memory)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=bool() | int() | float() | None):
                return node.value
            case ast.Constant(value=str(text)) if len(text) <= _LONGEST_TEXT:
                return text
            case ast.Name(id=name) if name in self.columns:
                return self.columns[name]
            case ast.Name(id=name) if name in factors.BARE_CONTRASTS:
                return factors.BARE_CONTRASTS[name]
            case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e" | "inf" | "nan"):
                return getattr(np, node.attr)
            case ast.Attribute(value=ast.Name(id="contr"), attr=kind) if kind in vars(factors.CONTR):
                return vars(factors.CONTR)[kind]
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(ast.Name(id="c"), items, []):
                return [self.constant(item) for item in items]
            case ast.Dict(keys=keys, values=values):
                pairs = zip(keys, values, strict=True)
                return {self.constant(key or node): self.constant(value) for key, value in pairs if key}
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.UnaryOp(ast.USub(), ast.Constant(value=int(whole))):
                return -whole
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self.number(operand))
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return _COMPARISONS[type(op)](*_comparable(self.flat(left), self.flat(right)))
            case ast.Call():
                return self.call(node)
        raise Unlisted(ast.unparse(node))

    def call(self, node: ast.Call) -> Any:
        function, argument = self.function(node)
        if any(keyword.arg in (None, "inplace") for keyword in node.keywords):
            raise Unlisted(ast.unparse(node))
        if isinstance(function, np.ufunc) and node.keywords:
            raise Unlisted(ast.unparse(node))
        if isinstance(function, np.ufunc) and len(node.args) != function.nin:
            noun = "argument" if function.nin == 1 else "arguments"
            raise ValueError(f"{ast.unparse(node.func)} takes {function.nin} {noun}")
        options = {str(keyword.arg): argument(keyword.value) for keyword in node.keywords}
        return function(*map(argument, node.args), **options)

    def function(self, node: ast.Call) -> tuple[Callable[..., Any], Callable[[ast.expr], Any]]:
        """What is called, and how its arguments are read."""
        match node.func:
            case ast.Name(id="I"):
                return functions.ROW_BY_ROW["I"], self.value
            case ast.Name(id="ifelse") | ast.Attribute(ast.Name(id="np"), "where"):
                return functions.ROW_BY_ROW["ifelse"], self.flat
            case ast.Name(id=name) if name in functions.ROW_BY_ROW:
                return functions.ROW_BY_ROW[name], self.flat
            case ast.Name(id=name) if name in functions.FACTORS:
                return functions.FACTORS[name], self.value
            case ast.Name(id="scale" | "standardize" as name):
                return self.learners[name], self.flat
            case ast.Name(id=name) if name in self.learners:
                return self.learners[name], self.setting
            case ast.Name(id="min" | "max" | "sum" | "len" as name) if len(node.args) == 1:
                return self.summary(len if name == "len" else getattr(np, name)), self.number
            case ast.Attribute(ast.Name(id="np"), "digitize" | "isin" as name) if len(node.args) == 2:
                return partial(_with_list, getattr(np, name)), self.setting
            case ast.Attribute(ast.Name(id="contr")):
                return self.value(node.func), self.constant
            case ast.Attribute(ast.Name(id="np"), name):
                ufunc = vars(np).get(name)
                if isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and not ufunc.signature:
                    return ufunc, self.number
                if name in functions.NUMPY_ROW_BY_ROW:
                    return functions.NUMPY_ROW_BY_ROW[name], self.flat
                if name in functions.SUMMARIES:
                    return self.summary(vars(np)[name]), self.flat
            case ast.Attribute(owner, "astype") if len(node.args) == 1 and _type_named(node.args[0]):
                return self.column(owner).astype, _type_named
            case ast.Attribute(owner, "round"):
                return partial(functions.NUMPY_ROW_BY_ROW["round"], self.column(owner)), self.constant
            case ast.Attribute(owner, "isin") if len(node.args) == 1:
                return partial(_is_in, self.column(owner)), self.setting
            case ast.Attribute(owner, name) if name in _METHODS:
                return getattr(self.column(owner), name), self.setting
            case ast.Attribute(owner, name) if name in functions.SUMMARIES:
                return self.summary(getattr(self.column(owner), name)), self.constant
        raise Unlisted(f"{ast.unparse(node.func)}()")

    def summary(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **options: self.memory.keep(lambda: function(*args, **options))[()]

    def flat(self, node: ast.expr) -> Any:
        """A single value or a column, so that no operation broadcasts to more."""
        return self.checked(node, lambda value: np.isscalar(value) or value is None or _is_column(value))

    def column(self, node: ast.expr) -> Any:
        return self.checked(node, _is_column)

    def setting(self, node: ast.expr) -> Any:
        return self.checked(node, lambda value: getattr(value, "ndim", 0) < 2)

    def constant(self, node: ast.expr) -> Any:
        return self.checked(node, lambda value: np.isscalar(value) or isinstance(value, list | dict | None))

    def number(self, node: ast.expr) -> Any:
        value = self.flat(node)
        if isinstance(value, int | float):
            # Python's own integers grow without bound.
            return np.bool_(value) if isinstance(value, bool) else np.float64(value)
        if getattr(value, "dtype", np.dtype(object)).kind not in "biuf":
            raise Unlisted(f"arithmetic on {ast.unparse(node)}, which is not a number")
        return value

    def checked(self, node: ast.expr, is_allowed: Callable[[Any], bool]) -> Any:
        value = self.value(node)
        if not is_allowed(value):
            raise Unlisted(f"{ast.unparse(node)} as an argument")
        return value


def _with_list(function: Callable[..., Any], values: Any, listed: Any, **options: Any) -> Any:
    if not isinstance(listed, list) or not options.keys() <= {"right", "invert"}:
        raise Unlisted(f"np.{function.__name__}() without a list of values")
    return function(*_comparable(values, listed), **options)


def _is_in(column: pd.Series, listed: Any) -> Any:
    return pd.Series.isin(*_comparable(column, listed))


def _comparable(left: Any, right: Any) -> tuple[Any, Any]:
    """Text that no value can equal would make a comparison the same in every row."""
    for column, others in (left, right), (right, left):
        texts = [each for each in (others if isinstance(others, list) else [others]) if isinstance(each, str)]
        if texts and _is_column(column) and column.dtype.kind in "biuf":
            raise TypeError(f"it compares numbers with the text {texts[0]!r}")
        levels = getattr(getattr(column, "dtype", None), "categories", None)
        if isinstance(others, str) and levels is not None and others not in levels:
            warn(f"The formula compares a factor with {others!r}, but its levels are {quoted(levels)}.")
    return left, right


def _type_named(node: ast.expr) -> type | None:
    return _TYPES.get(ast.unparse(node).strip("'"))


def _is_column(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim < 2
