"""The report in Chromium, opened from a file with the browser offline."""

import pytest

import fstensor as fs
from tests.plot.chromium import launched

# Scrolls to the first panel of a variable, and gives the place in the window of a point of its data.
_PLACE = """([name, x, y]) => {
    const {view} = drawn.find(({panel}) => panel.y.name === name);
    view.el.scrollIntoView({block: "center"});
    const {left, top} = view.el.getBoundingClientRect();
    return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)];
}"""
_HIGHLIGHTED = """(name) => {
    const {points, lines} = drawn.find(({panel}) => panel.y.name === name);
    return {x: [...points.data.x], y: [...points.data.y], line_ends: [...lines.data.ys].map((y) => y.at(-1))};
}"""
_CUT_OFF = """() => [...document.querySelectorAll("html, figure, .chart, .panel-title, table")]
    .filter((one) => one.checkVisibility())
    .filter((one) => one.scrollWidth > one.clientWidth + 1 || one.getBoundingClientRect().right > innerWidth)
    .map((one) => one.outerHTML.slice(0, 120))"""


@pytest.fixture(scope="module")
def browser():
    yield from launched()


@pytest.fixture
def open_report(browser, tmp_path):
    """Opens a Dataset's report. At the end the page must have made no request and no complaint."""
    context = browser.new_context(offline=True, viewport={"width": 1440, "height": 900})
    page, path, requests, complaints = context.new_page(), tmp_path / "report.html", [], []
    context.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("console", lambda said: complaints.extend([said.text] * (said.type in ("error", "warning"))))

    def opened(ds, width=1440):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(ds.fs.report(path).as_uri())
        page.wait_for_selector("body[data-ready]", timeout=90_000)
        return page

    yield opened
    context.close()
    assert requests == [path.as_uri()]
    assert complaints == []


def pressed(page):
    return set(page.locator("button[aria-pressed=true]").all_text_contents())


@pytest.mark.slow
def test_hovering_names_a_unit_and_selecting_it_shows_it_everywhere(open_report, poison):
    page = open_report(poison)
    observed = poison.fs.monitor("score", "residual").sel(lam=-1, replicate=0)
    jump = page.evaluate(_PLACE, ["score", 46, float(observed["score"].sel(m=46))])
    page.mouse.move(*jump)
    assert page.inner_text("#tooltip").splitlines()[:3] == ["unit 9 joins", "λ = −1", "m = 46"]

    page.mouse.click(*jump)
    assert pressed(page) == {"9"}
    residual = float(observed["residual"].sel(m=48, unit=9))
    assert page.evaluate(_HIGHLIGHTED, "residual")["line_ends"] == pytest.approx([residual], abs=1e-4)
    assert set(page.evaluate(_HIGHLIGHTED, "y1")["y"]) == {-12.5}

    page.locator("#last button", has_text="20").last.click()
    assert pressed(page) == {"20"}
    joins = poison.fs.history().query("unit == 20 and event == 'join'")
    assert page.evaluate(_HIGHLIGHTED, "score")["x"] == joins["m"].tolist()

    page.keyboard.down("Shift")
    page.mouse.click(*page.evaluate(_PLACE, ["y1", 0, -1 / 1.1]))
    assert pressed(page) == {"14", "20"}
    page.keyboard.press("Escape")
    assert pressed(page) == set()
    assert page.evaluate(_HIGHLIGHTED, "score")["x"] == []


@pytest.mark.slow
def test_dragging_zooms_without_selecting_and_a_double_click_undoes_it(open_report, poison):
    page = open_report(poison.sel(lam=[-1.0]))
    start = "drawn[0].view.model.x_range.start"
    corners = [page.evaluate(_PLACE, ["score", *point]) for point in [(40, 20), (45, 5)]]
    page.mouse.move(*corners[0])
    page.mouse.down()
    page.mouse.move(*corners[1], steps=4)
    page.mouse.up()
    assert page.evaluate(start) == pytest.approx(40, abs=0.2)
    assert pressed(page) == set()
    page.mouse.dblclick(*corners[0])
    assert page.evaluate(start) == 6


@pytest.mark.slow
def test_awkward_labels_stay_text(open_report, awkward):
    ds, units = awkward
    page = open_report(ds)
    assert page.evaluate("window.ran") is None
    assert page.locator("body b, body i").count() == 0
    buttons = page.locator("#answer button").all_text_contents()
    assert sorted(buttons) == sorted(units)
    assert "$$\\bad{$$ <i>" in page.title()
    score = ds.fs.monitor("score")["score"].sel(lam=-1, replicate=0)
    for m, unit in zip(range(45, 49), units, strict=True):
        page.mouse.move(*page.evaluate(_PLACE, ["score", m, float(score.sel(m=m))]))
        assert page.inner_text("#tooltip").splitlines()[0] == f"unit {unit} joins"
    page.locator("#answer button").first.click()
    assert page.inner_text("#selection span") == f"Selected: {buttons[0]}"
    # Bokeh draws a label that it has taken for TeX with a view of another type.
    kinds = "drawn.map(({view}) => view.axis_views.map((axis) => axis._axis_label_view?.model.type)).flat()"
    assert set(page.evaluate(kinds)) == {"PlainText"}


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1280])
def test_nothing_is_cut_off(open_report, awkward, width):
    page = open_report(awkward[0], width)
    assert page.evaluate(_CUT_OFF) == []


@pytest.mark.slow
def test_a_matrix_fits_a_phone_and_a_folded_figure_is_drawn_when_opened(open_report):
    page = open_report(fs.search(fs.load_example("soil")[["P", "K", "Mg"]]), 390)
    labels = "drawn.map(({panel}) => panel.x.label)"
    assert "log P" in page.evaluate(labels)
    assert "P" not in page.evaluate(labels)
    page.locator("summary", has_text="Untransformed").click()
    page.wait_for_selector("details[open] .chart[data-ready]", timeout=90_000)
    assert "P" in page.evaluate(labels)
    assert page.evaluate(_CUT_OFF) == []
