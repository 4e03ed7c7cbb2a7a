"""What a notebook is given to show, with no `hv.extension`."""

import base64
import io

import holoviews as hv
import pytest
from PIL import Image

import fstensor as fs


@pytest.fixture(scope="module")
def plot():
    return fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=[0, 1]).fs.plot


def width_shown(figure):
    data, metadata = figure._repr_mimebundle_()
    with Image.open(io.BytesIO(base64.b64decode(data["image/png"]))) as image:
        assert image.width // 2 == metadata["image/png"]["width"]
    return metadata["image/png"]["width"]


def test_a_figure_and_what_is_composed_from_it_display_as_images(plot):
    fan = plot.fan()
    assert type(fan) is hv.Overlay
    assert 600 < width_shown(fan * hv.VLine(20)) < width_shown(fan + plot.qq(lam=0))


def test_other_figures_are_left_alone(plot):
    plot.fan()
    assert (hv.Curve([1, 2]) * hv.Curve([2, 1]))._repr_mimebundle_() == ({}, {})


def test_the_hooks_of_an_extension_take_over(plot, monkeypatch):
    hooks = {hv.Overlay: lambda figure: ({"text/html": "interactive"}, {})}
    monkeypatch.setitem(hv.Store._display_hooks, "html+js", hooks)
    assert plot.fan()._repr_mimebundle_()[0] == {"text/html": "interactive"}
