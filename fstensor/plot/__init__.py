"""Figures and the report. A plotting library is imported only when something is drawn with it.

A function in `charts/` reads a `Scene` and returns a `Chart` of plain marks. `backends/` draws that with
HoloViews or Matplotlib, and `report/` in a browser. `Plots` has a method for each chart.
"""

from fstensor.plot.main_figure import write_main_figure
from fstensor.plot.plots import Plots

__all__ = ["Plots", "write_main_figure"]
