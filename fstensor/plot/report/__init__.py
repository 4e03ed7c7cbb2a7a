"""One self-contained HTML page. BokehJS draws it in the browser: Python loads no plotting library."""

import importlib.util
import os
from importlib import resources
from pathlib import Path

import jinja2
import xarray as xr

from fstensor._version import __version__
from fstensor.inference.summary import Summary, summarise
from fstensor.plot.files import replacing, target_of
from fstensor.plot.report import tables
from fstensor.plot.report.payload import payload
from fstensor.plot.report.sections import scene_of, sections
from fstensor.plot.text import plain

__all__ = ["write_report"]


def write_report(ds: xr.Dataset, path: str | os.PathLike[str], summary: Summary | None = None) -> Path:
    target = target_of(path)
    summary = summary or summarise(ds)
    scene = scene_of(ds, summary)
    shown, buttons = sections(scene, summary), tables.named_units(scene, summary)
    figures = [figure for section in shown for figure in section.figures]
    lines = [*buttons, *(line for figure in figures if figure.table for line in figure.table.rows)]
    in_tables = [row for line in lines for cell in line if isinstance(cell, list) for row in cell]
    content = payload(scene, [figure.chart for figure in figures if figure.chart], in_tables)
    page = _template().render(
        description=plain(summary.description),
        answer=[plain(sentence) for sentence in summary.answer],
        cautions=[plain(sentence) for sentence in summary.cautions],
        sections=shown,
        buttons=buttons,
        content=content,
        style=_own("page.css"),
        scripts=[*_bokeh_scripts(), *map(_own, ("draw.js", "link.js", "layout.js"))],
        version=__version__,
    )
    with replacing(target) as draft:
        draft.write_text(page, encoding="utf-8")
    return target


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(_own("page.html"))


def _own(name: str) -> str:
    return resources.files(__name__).joinpath(name).read_text(encoding="utf-8")


def _bokeh_scripts() -> list[str]:
    """From the installed package, which takes half a second to import and so is only located."""
    spec = importlib.util.find_spec("bokeh")
    assert spec is not None and spec.origin is not None
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    return [(folder / name).read_text(encoding="utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js")]
