"""The names of `fstensor.toolkit` in release 0.2 are still there, and take the same arguments."""

import dataclasses
import inspect
import json
from operator import attrgetter

import pytest

import fstensor as fs
from fstensor import toolkit
from tests.released import programs
from tests.released.plugin import Vouched

RELEASED = json.loads((programs.FIXTURES / "toolkit.json").read_text())


def test_every_name_is_exported():
    assert {name for name in RELEASED if "." not in name} <= set(toolkit.__all__)


def test_every_name_keeps_its_members_and_arguments():
    for name, released in RELEASED.items():
        value = attrgetter(name)(toolkit)
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        assert set(released.get("members", ())) <= {*dir(value), *fields}, name
        for count in released.get("arguments", ()):
            try:
                inspect.signature(value).bind(*[None] * count)
            except TypeError as error:
                raise AssertionError(f"{name} no longer takes {count} arguments") from error


def test_every_parameter_keeps_its_name():
    """A plugin may pass any of them by keyword. New parameters come last."""
    for name, released in json.loads((programs.FIXTURES / "parameters.json").read_text()).items():
        parameters = list(inspect.signature(attrgetter(name)(toolkit)).parameters)
        assert parameters[: len(released)] == released, name


@pytest.mark.slow
def test_a_plugin_in_the_fast_form_passes_the_checks():
    assert fs.check_model(Vouched, programs.table(), "y ~ x", vouched="vouched")
