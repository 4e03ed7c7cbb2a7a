"""One self-contained HTML page. BokehJS draws it in the browser: Python loads no plotting library."""

from fstensor.plot.report.page import write_report

__all__ = ["write_report"]
