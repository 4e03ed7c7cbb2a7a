"""Every example in the README and docs runs, and prints what the text block after it shows."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import fstensor as fs
from fstensor import cli
from fstensor.accessor import Accessor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_commands(script):
    for program, *arguments in (shlex.split(line, comments=True) for line in script.splitlines()):
        if program == "fstensor":
            assert cli.main(arguments) == 0
        elif program == "make":  # .ci/run runs these, and the installs
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert (program, arguments[0]) == ("pip", "install")


@pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for number, (language, text) in enumerate(blocks(page)):
        if language == "text":
            assert text.split() == printed.split()[: len(text.split())]
        elif language == "sh":
            run_commands(text)
        elif language == "python":
            Path(f"example_{number}.py").write_text(text)
            names = runpy.run_path(f"example_{number}.py", names)
        else:
            assert text in (ROOT / "plugins/example/pyproject.toml").read_text()
        printed = capsys.readouterr().out


@each_page
def test_the_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")([^)"]+)', page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
                link
            )


def test_the_reference_names_everything_public():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cli.md"))
    methods = [name for name in vars(Accessor) if not name.startswith("_")]
    wanted = [f"fs.{name}" for name in fs.__all__] + methods + list(inspect.signature(fs.search).parameters)
    assert [name for name in wanted if not re.search(rf"`{name}[`(]", api)] == []
    flags = list(inspect.signature(cli.run).parameters)[1:]
    assert [flag for flag in flags if f"`--{flag}" not in commands] == []
