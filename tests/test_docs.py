"""Every example in the README and docs runs, and prints what the text block after it shows."""

import inspect
import re
import runpy
import shlex
import tomllib
import warnings
from pathlib import Path

import pytest

import fstensor as fs
from fstensor import cli
from fstensor.accessor import Accessor
from fstensor.cli.reading import Reading
from fstensor.cli.run import run
from fstensor.plot import Plots

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A newcomer's first examples must raise no warning.
FIRST_PAGES = ("README.md", "idea.md", "tutorial.md")
SLOW_PAGES = ("envelopes.md", "studies.md")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_commands(script):
    lines = script.replace("\\\n", " ").strip().splitlines()
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        if [program, *arguments[:1]] == ["fstensor", "compile"]:  # takes minutes, and has a test of its own
            _, bound, _ = cli.app.parse_args(arguments, exit_on_error=False)
            assert set(bound.args) <= set(fs.list_models())
        elif program == "fstensor":
            assert cli.main(arguments) == 0
        elif program == "make":  # .ci/run runs these, and the installs
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert (program, arguments[0]) == ("pip", "install")


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [])
        for page in PAGES
        if blocks(page)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("error" if page.name in FIRST_PAGES else "ignore", fs.FstensorWarning)
    names, printed, outdated = {}, "", []
    for number, (language, text) in enumerate(blocks(page)):
        if language == "text":
            if text.split() != printed.split()[: len(text.split())]:
                outdated.append(f"The page shows:\n{text}\nbut this was printed:\n{printed}")
        elif language == "sh":
            run_commands(text)
        elif language == "python":
            Path(f"example_{number}.py").write_text(text)
            names = runpy.run_path(f"example_{number}.py", names)
        else:
            assert text in (ROOT / "plugins/example/pyproject.toml").read_text()
        printed, said = capsys.readouterr()
        assert page.name not in FIRST_PAGES or "warning" not in said
    assert not outdated, "\n".join(outdated)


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


@each_page
def test_the_source_files_that_it_names_exist(page):
    """A path may leave out its first folders."""
    sources = [path for name in ("fstensor", "plugins", "tests", "docs") for path in (ROOT / name).rglob("*")]
    named = re.findall(r"`([\w/]+\.(?:py|js))`", page.read_text())
    paths = [path.as_posix() for path in sources]
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []


def test_the_reference_names_everything_public():
    api = (ROOT / "docs/api.md").read_text()
    methods = [name for kind in (Accessor, Plots) for name in vars(kind) if not name.startswith("_")]
    wanted = [f"fs.{name}" for name in fs.__all__] + methods + list(inspect.signature(fs.search).parameters)
    assert [name for name in wanted if not re.search(rf"`{name}[`(]", api)] == []


def test_the_reference_names_every_command_and_flag():
    page = (ROOT / "docs/cli.md").read_text()
    parameters = [
        *inspect.signature(run).parameters.values(),
        *inspect.signature(Reading).parameters.values(),
    ]
    names = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY and one.name != "reading"]
    flags = [f"--{name.replace('_', '-')}" for name in names]
    commands = [name for name in cli.app if not name.startswith("-")]
    assert [name for name in commands + flags if not re.search(rf"`{name}[` ]", page)] == []


def test_the_manual_names_every_monitor_and_model():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for group, page in {"monitors": "dataset.md", "models": "choosing.md"}.items():
        text = (ROOT / "docs" / page).read_text()
        names = project["entry-points"][f"fstensor.{group}"]
        assert [name for name in names if not re.search(rf'`"?{name}"?`', text)] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name})" not in readme] == []
