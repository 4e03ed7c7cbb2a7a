"""Figures in a notebook with no set-up: as images, which need neither scripts nor a network."""

import base64
import io
from collections.abc import Callable
from typing import Any

import holoviews as hv
from matplotlib.figure import Figure

from fstensor.plot.backends.static import PIXELS_PER_INCH

_GROUP = "fstensor"
_SHARPNESS = 2  # image pixels to one of the screen

Bundle = tuple[dict[str, Any], dict[str, Any]]


def show_as_images(is_ours: Callable[[Any], bool], draw: Callable[[Any], Figure]) -> None:
    """A hook, unlike a subclass, also serves what `+` and `*` make. It yields to `hv.extension`."""

    def display(figure: Any) -> Bundle | None:
        hooks = hv.Store._display_hooks
        if any(hooks[group] for group in hooks if group != _GROUP) or not is_ours(figure):
            return None
        image = io.BytesIO()
        dpi = _SHARPNESS * PIXELS_PER_INCH
        draw(figure).savefig(image, format="png", dpi=dpi, bbox_inches="tight", facecolor="white")
        width = int.from_bytes(image.getvalue()[16:20]) // _SHARPNESS  # from the PNG's header
        return {"image/png": base64.b64encode(image.getvalue()).decode()}, {"image/png": {"width": width}}

    for kind in (hv.Overlay, hv.Layout, hv.Element):
        hv.Store.set_display_hook(_GROUP, kind, display)
