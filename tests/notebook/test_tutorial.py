"""The tutorial in a real JupyterLab on loopback, with the browser kept from any other address."""

import importlib.util
import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import pytest

from tests.notebook.cells import NOTEBOOK, PAGE, notebook_of
from tests.plot.chromium import launched, unavailable

_PATIENCE = 300  # seconds
_SETTINGS = {
    "ServerApp": {
        "ip": "127.0.0.1",
        "port": 0,
        "allow_root": True,
        "jpserver_extensions": {"jupyter_lsp": False},
    },
    "LabApp": {
        "open_browser": False,
        "expose_app_in_browser": True,
        "news_url": None,
        "check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        "extension_manager": "readonly",
    },
}
_KERNEL_IS_IDLE = """() => {
    const kernel = window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel;
    return kernel?.connectionStatus === "connected" && kernel.status === "idle";
}"""
_RUN_ALL = """async () => {
    await jupyterapp.commands.execute("notebook:run-all-cells");
    return jupyterapp.shell.currentWidget.model.toJSON().cells.filter((cell) => cell.cell_type === "code");
}"""
_IMAGES_SHOW = """(count) => [...document.querySelectorAll(".jp-OutputArea img")]
    .filter((image) => image.naturalWidth > 600 && image.clientHeight > 200).length === count"""


@pytest.fixture
def browser():
    yield from launched()


@pytest.fixture
def lab(tmp_path):
    """The address and token of a server with its own settings, and the tutorial in its folder."""
    if not importlib.util.find_spec("jupyterlab"):
        unavailable("JupyterLab is not installed")
    token, settings = secrets.token_hex(), tmp_path / "settings.json"
    settings.write_text(json.dumps(_SETTINGS))
    shutil.copy(NOTEBOOK, tmp_path)
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(tmp_path / name) for name in folders} | {"JUPYTER_TOKEN": token}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)  # the kernel runs the package under test
    with (log := tmp_path / "server.log").open("w") as stream:
        command = [sys.executable, "-m", "jupyterlab", f"--config={settings}"]
        server = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=stream, stderr=stream)
    try:
        for _ in range(10 * _PATIENCE):
            if list(tmp_path.glob("JUPYTER_RUNTIME_DIR/jpserver-*-open.html")) or server.poll() is not None:
                break
            time.sleep(0.1)
        found = list(tmp_path.glob("JUPYTER_RUNTIME_DIR/jpserver-*.json"))
        assert found, log.read_text()
        yield json.loads(found[0].read_text())["url"], token
    finally:
        server.terminate()
        server.wait()


def test_the_notebook_has_the_cells_of_the_page():
    assert json.loads(NOTEBOOK.read_text(encoding="utf-8")) == notebook_of(PAGE.read_text(encoding="utf-8"))


def test_the_tutorial_shows_every_figure_and_no_warning(lab, browser, tmp_path):
    (address, token), outside = lab, []
    # Tall, since JupyterLab draws only the cells in view.
    page = browser.new_page(viewport={"width": 1280, "height": 7000})
    page.set_default_timeout(1000 * _PATIENCE)
    page.route(
        lambda url: not url.startswith(address),
        lambda route: (outside.append(route.request.url), route.abort()),
    )
    page.goto(f"{address}doc/tree/{NOTEBOOK.name}?token={token}")
    page.wait_for_function(_KERNEL_IS_IDLE, polling=200)
    cells = page.evaluate(_RUN_ALL)

    assert [one for cell in cells for one in cell["outputs"] if one["output_type"] != "execute_result"] == []
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    figures = [cell for cell in cells if ".fs.plot." in cell["source"] and ".save(" not in cell["source"]]
    assert ["image/png" in cell["outputs"][0]["data"] for cell in figures] == [True] * 3
    page.wait_for_function(_IMAGES_SHOW, arg=len(figures), polling=200)
    shown = page.locator(".jp-OutputArea .jp-RenderedHTML").all_inner_texts()
    assert "the reciprocal" in shown[1]
    assert "Fitted to 44 of 48 units" in shown[2]
    verdicts = [row.split()[-2:] for row in shown[-2].strip().splitlines()[1:]]
    assert verdicts == [["False", "inlier"], ["True", "outlier"]]
    assert {"poison.html", "poison.nc", "fan.pdf"} <= {file.name for file in tmp_path.iterdir()}
    assert "[6, 9, 10, 11]" in cells[-1]["outputs"][0]["data"]["text/plain"]
    assert outside == []
