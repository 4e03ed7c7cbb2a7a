"""Terms to the columns of a design matrix."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fstensor import limits
from fstensor.data.common.messages import warn
from fstensor.data.common.rank import Relation, aliased_columns
from fstensor.data.formula.algebra import Terms
from fstensor.data.formula.parts import Parts, Product, check_finite, evaluation_error, multiply
from fstensor.data.formula.text import readable
from fstensor.errors import InputError

INTERCEPT = "Intercept"

# A block of columns is a product of parts. For each part's number: whether its coding is reduced.
_Block = dict[int, bool]


@dataclass(frozen=True)
class Aliased:
    """A column that was left out, since in the searched rows it is this combination of the others."""

    name: str
    product: Product
    equals: list[tuple[float, Product]]


@dataclass(frozen=True)
class Design:
    """A `matrix` (n, p), with the name of each column and the product of parts that gives it."""

    matrix: np.ndarray
    names: list[str]
    products: list[Product]
    aliased: list[Aliased] = field(default_factory=list)


def formula_design(terms: Terms, parts: Parts, drop_aliased: bool = True) -> Design:
    """The design of a right-hand side. Its columns have the order and names that formulaic gives."""
    check_size(len(parts.units), len(terms.terms))
    _warn_of_nested_numbers(terms, parts)
    numbered = [tuple(map(parts.add, term)) for term in terms.terms]
    if terms.intercept:
        numbered.insert(0, ())
    blocks = [(term, _block_columns(block, parts)) for term, block in _blocks(numbered, parts)]
    check_size(len(parts.units), sum(math.prod(map(len, choices)) for _, choices in blocks))
    names = []
    products = []
    sources = []
    for term, choices in blocks:
        # The first part varies fastest.
        for backwards in itertools.product(*reversed(choices)):
            names.append(":".join(name for _, name in reversed(backwards)) or INTERCEPT)
            products.append(tuple(pair for pair, _ in reversed(backwards)))
            sources.append(term)
    design = Design(multiply(parts.by_number, products, len(parts.units)), names, products)
    for j, product in enumerate(products):
        if len(product) > 1:
            check_finite(names[j], design.matrix[:, j], parts.units)
    return _without_aliased(design, sources, parts) if drop_aliased else design


def numbers_design(codes: Sequence[str], parts: Parts, noun: str) -> Design:
    """One column for each expression, such as the response log(y). An error calls it by `noun`."""
    names = [readable(code, parts.names) for code in codes]
    products = []
    for code, name in zip(codes, names, strict=True):
        number = parts.add(code)
        if parts.by_number[number].levels is not None or parts.by_number[number].values.shape[1] != 1:
            raise InputError(f"{noun} {name!r} must give one number for each row.")
        products.append(((number, 0),))
    return Design(multiply(parts.by_number, products, len(parts.units)), names, list(products))


def union(designs: Sequence[Design], parts: Parts) -> Design:
    """Each column that any of the designs has, once."""
    if len(designs) == 1:
        return designs[0]
    columns: dict[frozenset, tuple[str, Product]] = {}
    for design in designs:
        for name, product in zip(design.names, design.products, strict=True):
            columns.setdefault(frozenset(product), (name, product))
    # The intercept comes first.
    ordered = sorted(columns.values(), key=lambda column: bool(column[1]))
    check_size(len(parts.units), len(ordered))
    products = [product for _, product in ordered]
    aliased = [column for design in designs for column in design.aliased]
    matrix = multiply(parts.by_number, products, len(parts.units))
    return Design(matrix, [name for name, _ in ordered], products, aliased)


def check_size(n: int, p: int) -> None:
    if p > limits.TERMS:
        raise InputError(
            f"The model has {p:,} terms, over the limit of {limits.TERMS:,}. "
            "Leave out interactions, or merge levels."
        )
    if 8 * n * p > limits.DENSE_BYTES:
        raise InputError(
            f"A design of {n:,} rows and {p:,} terms takes {8 * n * p / 2**30:.1f} GiB, "
            f"over the limit of {limits.DENSE_BYTES / 2**30:g} GiB. Use fewer rows or terms."
        )


def _warn_of_nested_numbers(terms: Terms, parts: Parts) -> None:
    """Warn of a / b between two numeric terms, which was probably meant as a ratio."""
    for pair in terms.nested:
        is_in_model = set(pair) <= set(terms.expressions)
        if is_in_model and all(parts.by_number[parts.add(code)].levels is None for code in pair):
            a, b = (readable(code, parts.names) for code in pair)
            warn(f"In a formula {a} / {b} means {a} + {a}:{b}. For the ratio, write I({a} / {b}).")


def _blocks(terms: list[tuple[int, ...]], parts: Parts) -> Iterator[tuple[tuple[int, ...], _Block]]:
    """Each term with each of its blocks, so that the design has full rank.

    A factor keeps a column for every level only where no earlier term spans its margin.
    """
    spanned: set[frozenset[int]] = set()
    for term in terms:
        # A term spans the product of its parts, and every margin that leaves out some of its factors.
        optional = [number for number in term if parts.by_number[number].spans_constant]
        check_size(0, 2 ** len(optional))
        pieces = []
        for absent in itertools.product((False, True), repeat=len(optional)):
            left_out = set(itertools.compress(optional, absent))
            piece = {number: number in optional for number in term if number not in left_out}
            if frozenset(piece) not in spanned:
                spanned.add(frozenset(piece))
                pieces.append(piece)
        check_size(0, len(spanned))
        yield from ((term, block) for block in _merged(pieces))


def _merged(pieces: list[_Block]) -> list[_Block]:
    """The pieces in as few blocks as can be: a margin plus its product with a reduced factor is one block."""
    blocks: list[_Block] = []
    for piece in sorted(pieces, key=len):
        for block in blocks:
            extra = [number for number in piece if number not in block]
            if len(extra) == 1 and piece[extra[0]] and block.items() <= piece.items():
                blocks.remove(block)
                blocks = _merged([*blocks, piece | {extra[0]: False}])
                break
        else:
            blocks.append(piece)
    return blocks


def _block_columns(block: _Block, parts: Parts) -> list[list[tuple[tuple[int, int], str]]]:
    """For each part of the block, its columns and their names."""
    choices = []
    for number, reduced in block.items():
        part = parts.by_number[number]
        name = readable(part.code, parts.names)
        try:
            choices.append([((number, j), name + suffix) for j, suffix in part.coded(reduced)])
        except (ValueError, TypeError) as error:
            raise evaluation_error(part.code, error, parts.names) from error
    return choices


def _without_aliased(design: Design, sources: list[tuple[int, ...]], parts: Parts) -> Design:
    """The design without aliased columns that no change to the formula could remove, as of an empty cell.

    `sources` has the term of each column. If any aliasing is avoidable, the design is left for `check_rank`.
    """
    # For each column: whether it is of an interaction with a factor, and whether it is its term's only one.
    crossed = [len(term) > 1 and any(parts.by_number[k].levels is not None for k in term) for term in sources]
    lone = [bool(term) and sources.count(term) == 1 for term in sources]
    if not any(crossed) and all(lone[j] or not term for j, term in enumerate(sources)):
        return design
    relations = aliased_columns(design.matrix)
    dependent = {relation.column for relation in relations}

    def is_unavoidable(relation: Relation) -> bool:
        siblings = {j for j, term in enumerate(sources) if term == sources[relation.column]}
        numbers = [j for j in relation.others if lone[j] and parts.by_number[sources[j][0]].levels is None]
        return crossed[relation.column] or not (siblings <= dependent or numbers)

    if not relations or not all(map(is_unavoidable, relations)):
        return design
    kept = [j for j in range(len(sources)) if j not in dependent]
    lost = sorted(dependent)
    matrix = np.ascontiguousarray(design.matrix[:, kept])
    products = [design.products[j] for j in kept]
    aliased = []
    for j, weights in zip(lost, _combinations(matrix, design.matrix[:, lost]).T, strict=True):
        equals = [(float(weights[k]), products[k]) for k in np.flatnonzero(weights)]
        aliased.append(Aliased(design.names[j], design.products[j], equals))
    return Design(matrix, [design.names[j] for j in kept], products, aliased)


def _combinations(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The combinations of the columns that give the targets, with 0 for what is only rounding."""
    sizes = np.abs(matrix).max(axis=0)
    weights = np.linalg.lstsq(matrix / sizes, targets)[0]
    weights[np.abs(weights) <= 1e-10 * np.abs(targets).max(axis=0)] = 0
    return weights / sizes[:, None]
