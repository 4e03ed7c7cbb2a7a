"""The right-hand side of a formula to its terms, in the algebra of Wilkinson and Rogers (1973)."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from fstensor import limits
from fstensor.data.formula.text import (
    DOT,
    NO_RANDOM_EFFECTS,
    mask_brackets,
    position_of,
    python_powers,
    readable,
    symbol,
)
from fstensor.errors import InputError

# The expressions that are multiplied in a term. A set of terms is keyed so that a:b and b:a are one.
Term = tuple[str, ...]
_TermSet = dict[frozenset[str], Term]

# Terms may be subtracted later, so a step on the way gets more room than the model.
_MOST_TERMS = 5 * limits.TERMS
_MOST_PRODUCTS = 1_000_000
_SEVERAL_PARTS = (
    "a formula of several parts, as for instruments, fixed or random effects or zero inflation, is not "
    "offered. Join terms with '+', and write fixed effects as C(g)"
)
_CALL = re.compile(r"[^\W\d][\w.]*(?:\s*(?:\( *\)|\[ *\])|\.\w+)*")


@dataclass
class Terms:
    """A parsed right-hand side.

    Attributes:
        offsets: The expression within each offset().
        errors: Messages on arithmetic that the algebra would drop in silence, such as x^2.
        warnings: Messages on what may not have been meant.
        nested: The two sides of each a / b, which may have been meant as a ratio.
    """

    intercept: bool = True
    terms: list[Term] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    nested: list[tuple[str, str]] = field(default_factory=list)

    @property
    def expressions(self) -> list[str]:
        return list(dict.fromkeys(expression for term in self.terms for expression in term))


def parse_terms(code: str, names: Sequence[str], rest: Sequence[int] = ()) -> Terms:
    """The terms, with those of fewer parts first. A dot stands for the columns at `rest`."""
    parser = _Parser(code, names, rest)
    try:
        terms = parser.sum(code, adding=True).values()
    except (RecursionError, MemoryError):
        raise parser.unreadable("they are nested too deeply") from None
    result = parser.result
    for term in sorted(terms, key=len):
        if not any(expression.startswith("offset(") for expression in term):
            result.terms.append(term)
        elif len(term) == 1 and re.fullmatch(r"offset\( +\)", mask_brackets(term[0])):
            result.offsets.append(term[0].removeprefix("offset(")[:-1])
        else:
            raise parser.unreadable("an offset must be added by itself, as in 'y ~ x + offset(log(t))'")
    return result


class _Parser:
    """A recursive descent, with one method for each level of precedence.

    `adding` says whether the code is added to the model or subtracted, which decides what a 0 or a 1 does to
    the intercept. It is None within a product, where neither may stand.
    """

    def __init__(self, code: str, names: Sequence[str], rest: Sequence[int]) -> None:
        self.code = code
        self.names = names
        self.rest = rest
        self.result = Terms()
        self.products = 0

    def sum(self, code: str, adding: bool | None) -> _TermSet:
        if "|" in mask_brackets(code):
            raise self.unreadable(_SEVERAL_PARTS) if code == self.code else InputError(NO_RANDOM_EFFECTS)
        total: _TermSet = {}
        plus = True
        # A sign after another operator, or in 1e-3, does not part two terms.
        pieces = _split(code, r"(?<![\^:/*])(?<![\^:/*] )(?<!\de)[-+]")
        for at, (sign, piece) in enumerate(pieces, start=1):
            if sign == "-":
                plus = not plus
            if not piece and at < len(pieces):
                continue
            terms = self.product(piece, None if adding is None else adding == plus)
            if plus:
                _extend(total, terms)
            elif terms.keys() & total.keys():
                for key in terms:
                    total.pop(key, None)
            elif terms and DOT not in code:
                self.result.warnings.append(
                    f"'- {self.text(piece)}' in the formula removes a term that is not there, so it does "
                    "nothing. For a difference, write I(a - b)."
                )
            plus = True
        return total

    def product(self, code: str, adding: bool | None) -> _TermSet:
        (_, first), *others = _split(code, r"(?<!\*)\*(?!\*)|/|%in%")
        left = self.interaction(first, None if others else adding)
        for operation, piece in others:
            right = self.interaction(piece, None)
            if operation == "*":
                crossed = self.cross(left, right, code)
                _extend(left, right)
                _extend(left, crossed)
                continue
            # Nesting: a / b is a + a:b, and so is b %in% a.
            outer, inner = (left, right) if operation == "/" else (right, left)
            whole = tuple(dict.fromkeys(expression for term in outer.values() for expression in term))
            if len(whole) == 1 and operation == "/":
                self.result.nested += [(whole[0], term[0]) for term in inner.values() if len(term) == 1]
            _extend(outer, self.cross({frozenset(whole): whole}, inner, code))
            left = outer
        return left

    def interaction(self, code: str, adding: bool | None) -> _TermSet:
        (_, first), *others = _split(code, ":")
        left = self.power(first, None if others else adding)
        for _, piece in others:
            left = self.cross(left, self.power(piece, None), code)
        return left

    def power(self, code: str, adding: bool | None) -> _TermSet:
        (_, base), *exponents = _split(code, r"\^|\*\*")
        if not exponents:
            return self.atom(base, adding)
        exponent = "**".join(piece for _, piece in exponents)
        remedy = f"Write I({self.text(base)}**{self.text(exponent)})."
        if not re.fullmatch(r"[1-9][0-9]{0,8}", exponent):
            raise InputError(f"In a formula {self.text(code)} is not a power. {remedy}")
        try:
            terms = self.atom(base, None)
        except _BareNumber:
            raise InputError(f"In a formula {self.text(code)} is not a power. {remedy}") from None
        if len(terms) == 1 and exponent != "1" and DOT not in base:
            self.result.errors.append(f"In a formula {self.text(code)} is just {self.text(base)}. {remedy}")
        total = terms
        for _ in range(min(int(exponent), len(terms)) - 1):
            total = self.cross(total, terms)
        return total

    def atom(self, code: str, adding: bool | None) -> _TermSet:
        outline = mask_brackets(code)
        if code in ("0", "1") and adding is not None:
            self.result.intercept = adding == (code == "1")
            return {}
        if code == DOT:
            return {frozenset([symbol(at)]): (symbol(at),) for at in self.rest}
        if re.fullmatch(r"\( *\)|\[ *\]", outline):
            return self.sum(code[1:-1], adding)
        if _CALL.fullmatch(outline) or re.fullmatch(r"\{ *\}", outline):
            try:
                expression = _tidy(code[1:-1].strip() if code.startswith("{") else code)
            except (SyntaxError, ValueError):
                raise self.unreadable(f"{self.text(code)!r} is not a valid expression") from None
            return {frozenset([expression]): (expression,)}
        if re.fullmatch(r"-?\s*[0-9.]+(e[-+]?[0-9]+)?", code):
            raise _BareNumber(
                f"The number {code} in {self.text(self.code)!r} is not a term. Put arithmetic in I(), "
                "as in I(x / 2)."
            )
        if not code:
            raise self.unreadable("an operator has no term beside it")
        raise self.unreadable(
            f"{self.text(code)!r} is not a term. Join terms with '+', and put arithmetic in I()"
        )

    def cross(self, left: _TermSet, right: _TermSet, code: str = "") -> _TermSet:
        """Each term on the left times each on the right. With `code`, a term times itself is reported."""
        shared = set().union(*left) & set().union(*right)
        if code and shared and DOT not in code:
            name = self.text(min(shared))
            messages = self.result.errors if len(left.keys() | right.keys()) == 1 else self.result.warnings
            messages.append(
                f"In a formula {name} times {name} is just {name}. For a square, write I({name}**2)."
            )
        crossed: _TermSet = {}
        for first, term in left.items():
            self.products += len(right) * len(first)
            for second, other in right.items():
                key = first | second
                if key not in crossed:
                    crossed[key] = tuple(dict.fromkeys(term + other))
            if len(crossed) > _MOST_TERMS or self.products > _MOST_PRODUCTS:
                raise InputError(
                    f"{self.text(self.code)[:200]!r} has too many terms: the limit is {limits.TERMS:,}. "
                    "Leave out interactions."
                )
        return crossed

    def text(self, code: str) -> str:
        return readable(code, self.names)

    def unreadable(self, reason: str) -> InputError:
        return InputError(f"The terms {self.text(self.code)[:500]!r} cannot be read: {reason}.")


class _BareNumber(InputError):
    """A number stands where a term should."""


def _extend(terms: _TermSet, more: _TermSet) -> None:
    """Add the terms that are new. One that is there keeps its order of expressions."""
    for key, term in more.items():
        terms.setdefault(key, term)


def _split(code: str, operator: str) -> list[tuple[str, str]]:
    """The pieces between operators outside brackets, each with the operator before it."""
    cuts = list(re.finditer(operator, mask_brackets(code)))
    if not cuts:
        return [("", code.strip())]
    starts = [0, *(cut.end() for cut in cuts)]
    stops = [*(cut.start() for cut in cuts), len(code)]
    operators = ["", *(cut[0] for cut in cuts)]
    return [
        (sign, code[start:stop].strip()) for sign, start, stop in zip(operators, starts, stops, strict=True)
    ]


@lru_cache(maxsize=256)
def _tidy(code: str) -> str:
    """An expression in one spelling, so that log( x ) and log(x) are one term."""
    return code if position_of(code) is not None else ast.unparse(ast.parse(python_powers(code), mode="eval"))
