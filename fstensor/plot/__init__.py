"""Figures and the report. A plotting library is imported only when something is drawn with it."""

import os
from pathlib import Path

import xarray as xr

from fstensor.plot.charts.main import main_figure
from fstensor.plot.files import image_format, target_of
from fstensor.plot.plots import Plots
from fstensor.plot.scene import Scene

__all__ = ["Plots", "write_main_figure"]


def write_main_figure(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write the figure that suits the model as PNG, SVG or PDF, by the suffix of `path`."""
    target = target_of(path)
    image_format(target)
    chart = main_figure(Scene(ds))
    from fstensor.plot.backends import static

    return static.write(static.draw(chart), target)
