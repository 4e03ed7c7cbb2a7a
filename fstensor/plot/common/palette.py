"""Colours that stay apart under colour blindness: Okabe and Ito's for λ, and Paul Tol's for the rest."""

import functools
import math
from collections.abc import Iterable

import numpy as np

from fstensor._jit import Array

INK = "#222222"
GREY = "#7a7f87"
PALE = "#a9aeb6"
MARKED = "#cc3311"
NEUTRAL = "#4477aa"
SERIES = (
    *("#332288", "#cc6677", "#117733", "#999933", "#aa4499", "#44aa99", "#882255", "#6699cc"),
    *("#ee7733", "#000000", "#997700", "#33bbee"),
)
MARKERS = ("circle", "triangle", "square", "diamond", "inverted_triangle", "star", "plus", "hex")

_POWERS = {
    -2.0: "#332288",
    -1.0: "#0072b2",
    -0.5: "#56b4e9",
    0.0: "#009e73",
    0.5: "#e69f00",
    1.0: "#d55e00",
    2.0: "#882255",
}
_CHOICES = tuple(dict.fromkeys([*_POWERS.values(), *SERIES]))


def of_power(power: Array, among: Iterable[Array] = ()) -> str:
    """The colour of a vector of λ, in a Dataset that has the vectors `among`."""
    own = tuple(power.tolist())
    return _colours(frozenset({own, *(tuple(other.tolist()) for other in among)}))[own]


@functools.lru_cache(maxsize=8)
def _colours(powers: frozenset[tuple[float, ...]]) -> dict[tuple[float, ...], str]:
    """A usual λ has its own colour. Each other in turn takes the one least like those that are taken."""
    usual = [power for power in sorted(powers) if len(set(power)) == 1 and power[0] in _POWERS]
    colours = {power: _POWERS[power[0]] for power in usual}
    for power in sorted(powers.difference(usual)):
        taken = list(colours.values())[1 - len(_CHOICES) :]  # when all are taken, the oldest is free again
        nearest = [min((_difference(one, other) for other in taken), default=0) for one in _CHOICES]
        colours[power] = _CHOICES[int(np.argmax(nearest))]
    return colours


def _difference(one: str, other: str) -> float:
    return math.dist(_channels(one), _channels(other))


def series(number: int) -> str:
    return SERIES[number % len(SERIES)]


def for_text(colour: str) -> str:
    """A darker shade, since small letters need more contrast than a line."""
    return _hex([0.78 * channel for channel in _channels(colour)])


def _channels(colour: str) -> list[int]:
    return list(bytes.fromhex(colour[1:]))


def _hex(channels: list[float]) -> str:
    return "#" + bytes(round(channel) for channel in channels).hex()
