"""What `make docs` adds to these pages: the README as the home page, and the API from the docstrings."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
API_PAGES = {
    "api-functions.md": ("Functions and classes", "fstensor"),
    "api-methods.md": ("ds.fs", "fstensor.accessor.Accessor"),
    "api-plots.md": ("ds.fs.plot", "fstensor.plot.plots.Plots"),
    "api-estimators.md": ("fstensor.estimators", "fstensor.estimators"),
}
PREAMBLE = """The examples assume `import fstensor as fs` and `import numpy as np`.
A method's example continues from that of its class."""


def on_files(files, config):
    home = (ROOT / "README.md").read_text(encoding="utf-8")
    home = re.sub(r'(\]\(|src=")(docs/)?', lambda link: link[1] + ("" if link[2] else "../"), home)
    files.append(File.generated(config, "index.md", content=home))
    for name, (title, path) in API_PAGES.items():
        files.append(File.generated(config, name, content=f"# {title}\n\n{PREAMBLE}\n\n::: {path}\n"))
    return files


def on_page_markdown(markdown, **_):
    """The site holds only docs/, so a link to another file of the repository becomes its path."""
    return re.sub(r"\[([^\]]+)\]\(\.\./([^)]+)\)", _as_path, markdown)


def _as_path(link):
    text, path = link.groups()
    return f"`{path}`" if text.strip("`") == path else f"{text} (`{path}`)"


class RunnableExamples(griffe.Extension):
    """Griffe lays out `>>>` lines as code only under the heading "Examples"."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
