"""Dates and durations that a formula gives as text, as in I(day >= '2021-06-01').

A formula computes with such columns in days, so the text is replaced by its number of days.
"""

import ast
from collections.abc import Mapping

from fstensor.data.common.times import TimeType, days_named

# What R, pandas and NumPy put around such text.
_CONSTRUCTORS = {"as_Date", "as_POSIXct", "pd.Timestamp", "pd.to_datetime", "np.datetime64"}
_CONSTRUCTORS |= {"pd.Timedelta", "pd.to_timedelta", "pd.Period"}
# Functions and methods whose value is a time if an argument is.
_KEEP_TYPE = {"I", "min", "max", "mean", "median", "quantile", "pmin", "pmax", "minimum", "maximum", "clip"}
_KEEP_TYPE |= {"ifelse", "where", "abs"}
_DURATION = TimeType(duration=True)


def with_days(code: str, times: Mapping[str, TimeType]) -> str:
    """The code with days for each text that it sets beside a time. `times` has the type of such columns."""
    if not times or not any(quote in code for quote in "'\""):
        return code
    return ast.unparse(_TextToDays(times).visit(ast.parse(code.strip(), mode="eval")))


class _TextToDays(ast.NodeTransformer):
    def __init__(self, times: Mapping[str, TimeType]) -> None:
        self.times = times

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if time := self.type_among([node.left, *node.comparators]):
            node.left = _in_days(node.left, time)
            node.comparators = [_in_days(each, time) for each in node.comparators]
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if time := self.type_among([node.left, node.right]):
            node.left = _in_days(node.left, _operand_type(node.left, time))
            node.right = _in_days(node.right, _operand_type(node.right, time))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if time := self.type_among(_operands(node)):
            node.args = [_in_days(each, time, may_be_word=True) for each in node.args]
            for keyword in node.keywords:
                keyword.value = _in_days(keyword.value, time, may_be_word=True)
        return self.generic_visit(node)

    def type_among(self, nodes: list[ast.expr]) -> TimeType | None:
        return next(filter(None, map(self.type_of, nodes)), None)

    def type_of(self, node: ast.expr) -> TimeType | None:
        """The type of the expression's value, if that is a time."""
        match node:
            case ast.Name(id=name):
                return self.times.get(name)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                first = self.type_of(left)
                second = self.type_of(right)
                if time := first or second:
                    sides = [first or _operand_type(left, time), second or _operand_type(right, time)]
                    dates = [side for side in sides if not side.duration]
                    return dates[0] if len(dates) == 1 else _DURATION
            case ast.Call(ast.Name(id=name) | ast.Attribute(attr=name)) if name in _KEEP_TYPE:
                return self.type_among(_operands(node))
        return None


def _operands(call: ast.Call) -> list[ast.expr]:
    return [call.func.value, *call.args] if isinstance(call.func, ast.Attribute) else call.args


def _text_of(node: ast.expr) -> str | None:
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.Call(function, [ast.Constant(value=str(text))], []) if (
            ast.unparse(function) in _CONSTRUCTORS
        ):
            return text
    return None


def _operand_type(node: ast.expr, time: TimeType) -> TimeType:
    """What is added to a date or taken from it is a duration, unless it is written as a date."""
    try:
        days_named(_text_of(node) or "", time)
    except ValueError:
        return _DURATION
    return time


def _in_days(node: ast.expr, time: TimeType, may_be_word: bool = False) -> ast.expr:
    """The node with days for its text. An argument such as inclusive='left' `may_be_word`, and is kept."""
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(ast.Name(id="c"), items, []):
            return ast.List([_in_days(item, time) for item in items], ast.Load())
    text = _text_of(node)
    if text is None or (may_be_word and not any(map(str.isdigit, text))):
        return node
    return ast.Constant(days_named(text, time))
