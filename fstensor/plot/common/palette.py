"""Colours that stay apart under colour blindness: Okabe and Ito's for λ, and Paul Tol's for the rest."""

import zlib

import numpy as np

from fstensor._jit import Array

INK = "#222222"
GREY = "#7a7f87"
PALE = "#a9aeb6"
MARKED = "#cc3311"
NEUTRAL = "#4477aa"
SERIES = ("#332288", "#cc6677", "#117733", "#999933", "#aa4499", "#44aa99", "#882255", "#6699cc")
MARKERS = ("circle", "triangle", "square", "diamond")

_POWERS = {
    -2.0: "#332288",
    -1.0: "#0072b2",
    -0.5: "#56b4e9",
    0.0: "#009e73",
    0.5: "#e69f00",
    1.0: "#d55e00",
    2.0: "#882255",
}


def of_power(power: Array) -> str:
    """The colour of a vector of λ. It depends on λ alone, so it is the same in every figure and slice."""
    if np.ptp(power):
        return series(zlib.crc32(np.asarray(power, dtype="<f8").tobytes()))
    channels = np.array([_channels(colour) for colour in _POWERS.values()]).T
    return _hex([np.interp(power[0], list(_POWERS), channel) for channel in channels])


def series(number: int) -> str:
    return SERIES[number % len(SERIES)]


def for_text(colour: str) -> str:
    """A darker shade, since small letters need more contrast than a line."""
    return _hex([0.78 * channel for channel in _channels(colour)])


def _channels(colour: str) -> list[int]:
    return list(bytes.fromhex(colour[1:]))


def _hex(channels: list[float]) -> str:
    return "#" + bytes(round(channel) for channel in channels).hex()
