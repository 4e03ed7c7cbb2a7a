"""A formula's text to code, and its left-hand side to responses.

In the code each column is a symbol made from its position in the table, so that a column of any name can
stand anywhere. With the columns y and "dose (mg)", "y ~ log(`dose (mg)`)" becomes "_column0_ ~
log(_column1_)".
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from fstensor.data.common.labels import folded, match_name
from fstensor.errors import InputError

_SYMBOL = re.compile(r"_column(\d+)_")
_WORD = re.compile(r"[^\W\d]\w*(?:\.\w+)*")
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_QUOTED_NAME = re.compile(r"`([^`]*)`|Q\(\s*'([^']*)'\s*\)|Q\(\s*\"([^\"]*)\"\s*\)")
_STRING = re.compile(r"'[^']*'|\"[^\"]*\"")
_CALL_OR_KEYWORD = re.compile(r"\s*(?:\(|=(?!=))")
_NAMESPACES = ("np", "contr")
_BARE_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_R_CALLS = {"as.factor": "as_factor", "as.numeric": "as_numeric"}
_R_CALLS |= {"as.Date": "as_Date", "as.POSIXct": "as_POSIXct"}
_R_WORDS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "pi": "np.pi"}
# The symbol for ".", which stands for the columns that are not otherwise used.
DOT = "_rest_"

NO_RANDOM_EFFECTS = (
    "Mixed models, with random effects such as (1|g), are not offered. "
    "A factor can enter as fixed effects, as in 'y ~ x + C(g)'."
)
# The calls by which other programs' formulas ask for a model that is not here, and what to say to each.
_NOT_OFFERED = {
    "Surv|cens|Hist": "For censored survival times write 'Surv(time, event) ~ x', and name no other model.",
    "strata|frailty": "Survival models with strata or frailty are not offered. A factor can enter as C(g).",
    "s|te|ti|t2|lo|pspline|rcs": "Penalised smooths are not offered. Use a spline, as in ns(x, 4).",
    "Error|re|ranef|gr": NO_RANDOM_EFFECTS,
    "cluster": "Clustered standard errors are not offered. A factor can enter as fixed effects, C(g).",
    "ar|ma|arma|arima|AR|ARIMA": 'Autoregressive errors are not offered. See model="time-series".',
    "L|d|diff": "Lags and differences are not offered in a formula. Make them columns of the table.",
}


def symbol(position: int) -> str:
    return f"_column{position}_"


def position_of(expression: str) -> int | None:
    """The position of the column if the expression is just that column."""
    match = _SYMBOL.fullmatch(expression)
    return int(match[1]) if match else None


def positions_in(code: str) -> list[int]:
    """The positions of the columns that the code names, once each and in order of appearance."""
    return list(dict.fromkeys(int(digits) for digits in _SYMBOL.findall(code)))


def readable(code: str, names: Sequence[str] | Mapping[int, str]) -> str:
    """The code with its columns' plain names."""
    code = re.sub(r"\bas_(?=(factor|numeric|Date|POSIXct)\()", "as.", code).replace(DOT, ".")
    return _SYMBOL.sub(lambda match: names[int(match[1])], code)


def retyped(code: str, names: Sequence[str]) -> str:
    """The code as a formula that means the same when it is read again."""
    return readable(code, [name if name.isidentifier() else f"`{name}`" for name in names])


def has_dot(code: str) -> bool:
    return DOT in code


def fill_dot(code: str, positions: Sequence[int]) -> str:
    """The code with the sum of these columns in place of the dot."""
    total = " + ".join(map(symbol, positions)) or "1"
    return total if code == DOT else code.replace(DOT, f"({total})")


@lru_cache(maxsize=64)
def split_formula(formula: str, names: tuple[str, ...]) -> tuple[str, str]:
    """The code to the left and to the right of the tilde."""
    sides = [side.strip() for side in split_outside_brackets(encode(formula, names), "~")]
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"The formula {formula!r} needs one '~', with responses to its left and terms to its right: "
            "'y ~ a + b', or 'y ~ 1' for no regression."
        )
    return sides[0], sides[1]


def parse_responses(code: str, names: Sequence[str]) -> list[str]:
    """One expression for each response."""
    expressions: list[str] = []
    for piece in map(str.strip, split_outside_brackets(code, "+")):
        outline = mask_brackets(piece)
        if "|" in outline:
            raise InputError(
                "A response of several parts, such as 'y | trials(n)', is not offered. Join responses "
                "with '+', or write 'cbind(successes, failures)'."
            )
        if re.fullmatch(r"cbind\s*\(\s*\)", outline):
            responses = [part.strip() for part in split_outside_brackets(piece.partition("(")[2][:-1], ",")]
        else:
            responses = [f"I({piece[1:-1]})" if piece.startswith("{") else piece]
        if not re.fullmatch(r"[\w.]+(\s*\(\s*\))?|\{\s*\}", outline) or not all(map(positions_in, responses)):
            raise InputError(
                f"{readable(piece, names)!r} is not a response. Join responses with '+', and put arithmetic "
                "in I(), as in 'I(a / b) ~ x'."
            )
        expressions += map(python_powers, responses)
    return expressions


def python_powers(code: str) -> str:
    """The code with R's ^ as **, unless it is Python's exclusive or between comparisons."""
    if "^" not in code:
        return code
    try:
        operations = [node for node in ast.walk(ast.parse(code, mode="eval")) if isinstance(node, ast.BinOp)]
    except SyntaxError:
        return code
    if all(isinstance(node.right, ast.Compare) for node in operations if isinstance(node.op, ast.BitXor)):
        return code
    return re.sub(rf"({_STRING.pattern})|\^", lambda match: match[1] or "**", code)


def mask_brackets(code: str) -> str:
    """The code with whatever is inside brackets blanked out."""
    depth = 0
    kept = []
    for character in _STRING.sub(lambda match: " " * len(match[0]), code):
        if character in ")]}":
            depth -= 1
        kept.append(" " if depth > 0 else character)
        if character in "([{":
            depth += 1
        if depth < 0:
            break
    if depth:
        raise InputError("The brackets in the formula do not pair up.")
    return "".join(kept)


def split_outside_brackets(code: str, separator: str) -> list[str]:
    cuts = [at for at, character in enumerate(mask_brackets(code)) if character == separator]
    return [code[start + 1 : stop] for start, stop in zip([-1, *cuts], [*cuts, len(code)], strict=True)]


def encode(formula: str, names: tuple[str, ...]) -> str:
    """The text with a symbol for each column that it names."""
    formula = unicodedata.normalize("NFC", formula)
    keys = {folded(name) for name in names}
    pieces = []
    at = 0
    while at < len(formula):
        piece, at = _next_token(formula, at, names, keys)
        pieces.append(piece)
    return "".join(pieces)


def _next_token(formula: str, at: int, names: tuple[str, ...], keys: set[str]) -> tuple[str, int]:
    """The code for the token that starts at `at`, and where the token ends."""

    def column(name: str) -> str:
        return symbol(names.index(match_name(name, names)))

    if formula[at].isspace():
        return " ", at + 1
    if match := _QUOTED_NAME.match(formula, at):
        return column(match[match.lastindex or 1]), match.end()
    if match := _STRING.match(formula, at):
        return match[0], match.end()
    if formula[at] == "`":
        raise InputError(f"A backtick in the formula {formula!r} is not closed.")
    if name := _bare_name(formula, at, names, keys):
        return column(name), at + len(name)
    if match := _WORD.match(formula, at):
        word = match[0]
        head = word.partition(".")[0]
        is_call = _CALL_OR_KEYWORD.match(formula, match.end())
        if is_call and is_call[0].endswith("(") and not formula.endswith(".", 0, at):
            _refuse_other_models(word)
        if head in names and word.removeprefix(head).startswith(".dt."):
            raise InputError(f"Parts of a date, such as {word}, are not offered in a formula. Add a column.")
        # A method of a column, as in x.mean().
        if is_call and head != word and head in names and head not in _NAMESPACES:
            return column(head) + word.removeprefix(head), match.end()
        if is_call or head in (*_NAMESPACES, *_BARE_CONTRASTS) or keyword.iskeyword(word):
            return _R_CALLS.get(word, word), match.end()
        # T and F are R's constants only as the value of an argument.
        is_value = len(word) > 1 or formula[:at].rstrip().endswith("=")
        if word in _R_WORDS and is_value:
            return _R_WORDS[word], match.end()
        if formula.endswith(".astype(", 0, at):
            return word, match.end()
        phrase = re.compile(r"[\w. ]+").match(formula, at) or match
        return column(phrase[0].strip()), phrase.end()
    if match := _NUMBER.match(formula, at):
        return match[0], match.end()
    is_dot = formula[at] == "." and not formula[:at].endswith((")", "`", "]"))
    return DOT if is_dot else formula[at], at + 1


def _refuse_other_models(function: str) -> None:
    for functions, message in _NOT_OFFERED.items():
        if function in functions.split("|"):
            raise InputError(f"The formula cannot use {function}(). {message}")


def _bare_name(formula: str, at: int, names: tuple[str, ...], keys: set[str]) -> str:
    """The longest text from `at` on that names a column without backticks, or "".

    `keys` are the names as `folded` gives them.
    """
    reach = 2 * max(map(len, keys), default=0) + 8
    ends = [at + match.end() for match in re.finditer(r"\w+|\S", formula[at : at + reach + 1])]
    for end in reversed(ends):
        text = formula[at:end]
        rest = formula[end:]
        if folded(text) not in keys or not any(map(str.isalpha, text)) or _NUMBER.fullmatch(text):
            continue
        if re.match(r"\.?\w", rest) or _CALL_OR_KEYWORD.match(rest):
            continue
        operands = [part.strip() for part in re.split(r"[-+*/:^~]", text)]
        if len(operands) > 1 and all(part in names or part in ("", "0", "1") for part in operands):
            if text not in names:
                continue
            raise InputError(
                f"{text!r} in the formula is both a column and an operation on other columns. "
                f"Write `{text}` for the column, or put each of the others in backticks."
            )
        return text
    return ""
